#!/bin/sh
# Run an open-ended job, and write the week's alerts for a GIS and for a phone.
# Usage: weekly.sh JOB CUBE FOLDER [options of `canopycube alerts`]
set -eu
job=$1 cube=$2 folder=$3
shift 3

canopycube run "$job" --output "$cube"

today=$(date -u +%F)
# GNU's date, or else that of macOS.
week_ago=$(date -u -d "7 days ago" +%F 2>/dev/null || date -u -v-7d +%F)
for format in gpkg kml; do
    canopycube alerts "$cube" "$folder/alerts-$today.$format" --since "$week_ago" --overwrite "$@"
done
