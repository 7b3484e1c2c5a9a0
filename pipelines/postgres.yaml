# Labels the new rows of a PostgreSQL table, and appends them to another, each exactly once.
#
#   DATABASE_URL=postgresql://user:password@host/name okmflow run pipelines/postgres.yaml
#
# It needs the `postgres` extra. docs/how-to/use-postgresql.md loads the table `weather`.

sources:
  - type: postgres
    url: ${DATABASE_URL}
    table: weather
    cursor: id # an identity column, so that no row can be missed
    follow: ${FOLLOW:-false}

stages:
  - type: online_cluster
    k: 4
    features: [temp, dewp, humid, wind_speed]
    prepare: auto

sinks:
  - type: postgres
    url: ${DATABASE_URL}
    table: weather_labelled # made if it is not there
