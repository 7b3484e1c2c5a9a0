# okmflow run pipeline.yaml

sources:
  - type: generate
    rows: 100000

stages:
  - type: online_cluster
    k: 8

sinks:
  - type: sqlite
    path: out/clusters.db
    table: labelled
