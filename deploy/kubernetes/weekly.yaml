# An open-ended job each Monday, and that week's alerts. Set CUBE and ALERTS to places in your bucket.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: canopycube-weekly
spec:
  schedule: "0 4 * * 1"
  timeZone: Etc/UTC
  # A cube takes one run at a time.
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 6
      podFailurePolicy:
        rules:
          # Exit code 2 is input that the user must correct, so another attempt is in vain.
          - action: FailJob
            onExitCodes: {operator: In, values: [2]}
      template:
        metadata:
          labels:
            canopycube/client: "true"
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          containers:
            - name: weekly
              image: canopycube:0.1.0
              args:
                - sh
                - -ec
                - |
                  canopycube run /job/job.toml --output "$CUBE" --scheduler "$SCHEDULER"
                  for format in gpkg kml; do
                    canopycube alerts "$CUBE" "$ALERTS/alerts-`date -u +%F`.$format" \
                      --since "`date -u -d '7 days ago' +%F`" --overwrite --scheduler "$SCHEDULER"
                  done
              env:
                - {name: CUBE, value: "s3://my-bucket/cube"}
                - {name: ALERTS, value: "s3://my-bucket/alerts"}
                - {name: SCHEDULER, value: "tcp://canopycube-scheduler:8786"}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities:
                  drop: [ALL]
              envFrom:
                - secretRef:
                    name: canopycube-s3
              volumeMounts:
                - {name: job, mountPath: /job, readOnly: true}
              resources:
                requests: {cpu: 500m, memory: 2Gi}
          volumes:
            - name: job
              configMap:
                name: canopycube-job
