# Labels the Parquet files that have arrived since its last run, and appends them to a Delta table.
#
#   okmflow run pipelines/delta.yaml
#
# It needs the `delta` extra. DELTA_TABLE may also be a URL, such as s3://bucket/weather.
# docs/how-to/use-delta-lake.md shows how to read such a table as it grows.

sources:
  - type: parquet
    name: readings
    path: ${DELTA_IN:-data/weather-by-day}

stages:
  - type: online_cluster
    name: weather
    k: 4
    features: [temp, dewp, humid, wind_speed]
    scale: standard
    labels: final

sinks:
  - type: delta
    name: labelled
    path: ${DELTA_TABLE:-out/delta}
    partition_by: cluster
