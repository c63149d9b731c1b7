# Each row as one plain JSON object, with no registry:
#
#   {"id":7,"total":"12.50","due":"2024-02-29","__deleted":"false","__op":"u"}
#
# Without the `records` section, each value has `before`, `after`, `source` and `op`.

name: app
format: json

source:
  url: mysql://cdc:${DB_PASSWORD}@db:3306
  tables: ["shop.*"]

kafka:
  brokers: kafka:9092

records:
  envelope: flat
  flat: { deletes: rewrite-with-tombstone, fields: [op] }

repair:
  mode: auto # a flat topic takes no truncate, so a repair sends deletes instead
