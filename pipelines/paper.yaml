# The paper's algorithm, with the paper's constants, on its hard stream 1, α, α², ...
# Every row is far from all earlier ones, yet old centers are deleted and few are ever held.
#
#   okmflow run pipelines/paper.yaml
#   okmflow audit pipelines/paper.yaml     # sets the loss beside the theorem's bound
sources:
  - type: generate
    stream: geometric
    alpha: 1.7
    rows: 560
stages:
  - type: online_cluster
    k: 7
    mode: paper
sinks:
  - type: stdout
    columns: [x1, center_id, online_loss]
checkpoint: false
