# A dask cluster for the dask-kubernetes operator. docs/guides/deployment.md shows the secret that it needs.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: canopycube
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: scheduler
          image: canopycube:0.1.0
          args: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 10
          livenessProbe:
            httpGet: {port: http-dashboard, path: /health}
            initialDelaySeconds: 30
            timeoutSeconds: 10
            failureThreshold: 6
    service:
      # Never a LoadBalancer or a NodePort: whoever reaches these ports can run any code.
      type: ClusterIP
      selector:
        dask.org/cluster-name: canopycube
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *pod-security
      containers:
        - name: worker
          image: canopycube:0.1.0
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GiB]
          securityContext: *container-security
          envFrom:
            - secretRef:
                name: canopycube-s3
          resources:
            requests: {cpu: "1", memory: 2304Mi}
            limits: {memory: 2304Mi}
