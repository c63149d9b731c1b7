# Databases with the same tables: shard_1.orders, shard_2.orders and so on all go to the topic app.all.orders.

name: app

source:
  url: mysql://cdc:${DB_PASSWORD}@db:3306
  tables: ["shard_*.*"]

kafka:
  brokers: kafka:9092

registry:
  url: http://registry:8081

records:
  tables:
    - match: "shard_*.*"
      topic: "{name}.all.{table}"
      # Each key gets a field that tells the shards apart: {"id": 7, "shard": "2"}
      merge: { field: shard, from: 'app\.shard_([^.]+)\..*', to: "$1" }

repair:
  mode: auto # a shared topic takes no truncate, so a repair deletes that one shard's rows instead
