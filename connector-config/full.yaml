# Every setting. A value is the default unless its comment says "example" or "required".
#
# Any value may hold ${VARIABLE}, ${VARIABLE:-fallback} or ${file:/path/to/secret}.
# Write $${ for a literal ${. The files of logins, and TLS files, are read again for each new connection.

name: app # required: topic prefix, checkpoint key, consumer group and transactional id

source:
  url: mysql://cdc:${DB_PASSWORD}@db:3306 # required
  # user: cdc                             # instead of the URL's
  # password: ${file:/run/secrets/db}     # instead of the URL's
  auth: password # or aws-iam, for RDS and Aurora: no password, and tls.mode defaults to verify-identity
  # Patterns are globs (* and ?), or /regular expressions/, over "database.table".
  tables: ["shop.*"] # example; default: all but the system schemas
  exclude: ["shop.tmp_*"] # example
  databases: [] # if set, a table's database must match one of these too
  # Where the very first start begins: snapshot, earliest, latest, a GTID position, or file:offset.
  start: snapshot
  # server_id: 5401         # default: derived from `name`
  timeout_seconds: 20 # a silent connection is dropped and opened anew after this long
  table_cache_mb: 64 # for the tables in use; this holds about 3,000 of 20 columns
  names_from_catalog: false # for logs without column names, such as MySQL 5.7's
  tls:
    mode: preferred # disabled, preferred, required, verify-ca or verify-identity
    # ca_file: /tls/ca.pem  # default: the system's roots
    # cert_file: /tls/client.pem
    # key_file: /tls/client.key

snapshot:
  chunk_rows: 16384 # the most; fewer are read in the first chunk, and where rows are wide
  readers: 2 # chunks read at once: of different tables while any is waiting, and then of one large table
  # rows_per_second: 5000   # default: no limit; `verify` and repairs keep to it too

repair:
  # auto repairs tables whose rows may have changed without a record, and holds a table that needs a person while
  # the others go on. manual only marks the first kind as suspect, and stops for the second.
  mode: auto # example; default: manual
  max_rows: 10000000 # a larger table is not audited, and stays suspect until `rowcast repair` asks for it
  min_interval_seconds: 60 # the least time between two automatic repairs of a table
  # audit_hours: 24         # compare every table this often, which finds unlogged writes; default: off

kafka:
  brokers: kafka:9092 # required; a list or a comma-separated string
  # tls:                    # its presence turns TLS on; {} trusts the system's roots
  #   ca_file: /tls/ca.pem
  #   cert_file: /tls/client.pem
  #   key_file: /tls/client.key
  # sasl:
  #   mechanism: SCRAM-SHA-512   # or SCRAM-SHA-256, PLAIN, OAUTHBEARER, AWS_MSK_IAM
  #   username: rowcast          # these two for the first three
  #   password: ${KAFKA_PASSWORD}
  #   oauth:                     # for OAUTHBEARER: the client credentials grant
  #     token_url: https://login.example.com/oauth2/token
  #     client_id: rowcast
  #     client_secret: ${file:/run/secrets/client-secret}
  #     scope: kafka                 # this and the rest are optional
  #     logical_cluster: lkc-abc123  # these two for Confluent Cloud
  #     identity_pool: pool-abcd
  #     tls: { ca_file: /tls/ca.pem, cert_file: /tls/client.pem, key_file: /tls/client.key } # for the issuer
  topics:
    template: "{name}.{database}.{table}"
    # Examples. Each applies in turn to the names that `from` covers whole. `to` takes $1 and $${group}.
    rename:
      - { from: 'app\.shard_\d+\.(.*)', to: "app.all.$1", merge: true } # `merge` is as under records.tables
      - { from: 'app\.shop\.(?<table>.*)', to: "shop.$${table}" }
    # For topics that Rowcast creates:
    # partitions: 6         # default: the broker's num.partitions
    # replication: 3        # default: the broker's default.replication.factor; up to 3 for Rowcast's own topics
    settings: { cleanup.policy: compact } # example
  commit_interval_ms: 20 # the least time between Kafka transactions
  split_transaction_mb: 128 # a source transaction with more records than this becomes visible in parts
  # dead_letter_topic: app.dead-letters # note a record that is too large or cannot be routed there, and go on
  properties: { compression.type: lz4 } # passed to librdkafka

registry:
  url: http://registry:8081 # required for Avro. JSON uses only `relax` of this section
  # username: rowcast
  # password: ${REGISTRY_PASSWORD}
  # token: ${REGISTRY_TOKEN}
  # oauth:                  # instead of a user or a token; the same keys as kafka.sasl.oauth
  #   token_url: https://login.example.com/oauth2/token
  #   client_id: rowcast
  #   client_secret: ${file:/run/secrets/client-secret}
  # tls: { ca_file: /tls/ca.pem, cert_file: /tls/client.pem, key_file: /tls/client.key }
  register: true # false: only look schemas up
  relax: [] # patterns of subjects that may take an incompatible version or be begun anew, such as "app.shop.*-value"

# aws:                      # for `auth: aws-iam` and AWS_MSK_IAM
#   region: eu-west-1       # default: from the host's name, else AWS_REGION or AWS_DEFAULT_REGION

delivery: exactly-once # or at-least-once, for brokers without transactions
format: avro # or json
types: avro # or debezium

json: # for `format: json`
  schemas: false # wrap each value in Kafka Connect's {"schema": ..., "payload": ...}
  # key_schemas: false      # the same for keys; default: as `schemas`
  decimals: base64 # or number; for `types: debezium`
  avro_field_names: false # spell the names of fields as Avro needs them
  avro_schema_names: false # the same for the names of a wrapper's schemas

records:
  envelope: full # or flat: the value is the row alone
  flat:
    deletes: tombstone # or delete-to-tombstone, drop, rewrite, rewrite-with-tombstone
    fields: [op, "source.ts_ms:committed"] # example; parts of the envelope to add to the row, each with an optional name
    headers: [table] # example; the same as headers
    field_prefix: __
    header_prefix: __
  key_precision: 65 # of a DECIMAL in a key under `types: avro`; Spark and Flink take at most 38
  tombstones: true
  skip_operations: [] # any of c, u, d, t
  hash_key: ${HASH_KEY} # example; needed by `hash` rules
  # Per SQL type; the choices are those of a column's `type`.
  type_overrides: { bigint unsigned: long } # example
  tables: # examples; for each setting, the first matching rule that has it wins
    - match: shop.audit_log
      key: [request_id]
      topic: audit
      skip_operations: [d]
      envelope: flat
    - match: "tenant_*.orders"
      topic: "{name}.orders"
      merge: # or just true. The tables share their topic, and a field of the key names the table
        field: __dbz__physicalTableIdentifier
        # The field holds <name>.<database>.<table>, unless these two rewrite that.
        from: 'app\.tenant_(\d+)\.orders'
        to: "$1"
    - match: shop.outbox
      outbox: # or just true. Each inserted row is an event; the values here are the defaults
        route_by: aggregatetype
        # rewrite: { from: '(.*)Event', to: "$1" }   # applied to that column's value
        topic: "outbox.event.{value}" # may also hold {name}
        max_topics: 100 # no topic is created while this many fit `topic`
        key: aggregateid
        payload: payload
        id: id # becomes the header `id`
        # timestamp: created_at   # the record's timestamp
        # partition: part         # default: by the key
        headers: [] # more columns as headers, such as "type:eventType"
        fields: [] # the same as fields of the value, beside `payload`
        expand_json: false # send the payload as a document and not as a string; for `format: json`
        keep_nulls: false # in such a document
        tombstone_on_empty: false
        updates: warn # or stop
        raw_key: false # send the column's bare text or bytes
        raw_payload: false
  columns: # examples; patterns over "database.table.column"
    - { match: shop.customers.password, exclude: true }
    - { match: shop.customers.phone, mask: "***" }
    - { match: shop.customers.email, hash: true }
    # A rule that hides a column of one named table stops the connector when that table has no such
    # column, since a rename would expose it. `optional` makes that a warning.
    - { match: shop.orders.note, truncate: 20, optional: true }
    # boolean, long, decimal, double, string, bytes, hex, base64 or millis
    - { match: "shop.*.is_*", type: boolean }
  # If set, every other column of every captured table is left out. It must cover the key columns.
  # only_columns: [shop.customers.id, shop.customers.email, "shop.orders.*"] # default: all

extra_topics:
  transactions: false # <name>.transaction, and the envelope's `transaction` block
  # heartbeat_seconds: 10   # __debezium-heartbeat.<name>; default: off
  ddl: false # <name>.ddl

spill:
  # directory: /tmp         # for large transactions and for comparisons; default: $TMPDIR
  memory_mb: 16 # a larger transaction waits for its commit in a temporary file

http:
  listen: 0.0.0.0:9090 # example; default: off. Serves /metrics, /healthz and /readyz
  table_labels: true # false leaves the `table` label of metrics empty
  stall_seconds: 180 # /healthz fails once the loop has not turned for this long
