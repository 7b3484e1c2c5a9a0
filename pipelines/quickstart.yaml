# Clusters a year of hourly weather at New York's three airports (see data/README.md).
#
#   okmflow run pipelines/quickstart.yaml
#
# A second run finds nothing new to read. Add --fresh to start over.

sources:
  - type: files
    path: data/nyc-weather-2013.csv.gz

stages:
  - type: online_cluster
    k: 8
    features: [temp, dewp, humid, wind_speed, precip, visib]
    scale: standard # degrees, percent and inches count alike

sinks:
  - type: parquet
    path: out/weather
    existing: replace # a fresh start removes the last one's parts

  - type: stdout
    format: table
    columns: [origin, time_hour, temp, wind_speed, precip, cluster, novelty]
    top: { by: novelty, rows: 10 }
