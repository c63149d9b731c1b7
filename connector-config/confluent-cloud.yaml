# Confluent Cloud's Kafka and registry, with tokens from your own OAuth issuer. Rowcast has not met this service.
#
# Add the issuer as an identity provider, and make an identity pool that takes this client's tokens. Give the pool the
# ACLs of sasl-cloud-kafka.yaml, and read and write on the subjects that begin with `app.`.
# For an API key in place of OAuth, use that file.

name: app

source:
  url: mysql://cdc:${file:/run/secrets/db-password}@db:3306
  tables: ["shop.*"]

kafka:
  brokers: ${KAFKA_BROKERS}
  tls: {}
  sasl:
    mechanism: OAUTHBEARER
    oauth:
      token_url: https://login.example.com/oauth2/token
      client_id: rowcast
      # A file is read again for each token, so the secret can change while the connector runs.
      client_secret: ${file:/run/secrets/client-secret}
      scope: kafka # if the issuer wants one
      logical_cluster: lkc-abc123
      identity_pool: pool-abcd
  topics:
    partitions: 6
    replication: 3
    # Keeps each row's latest record, which `verify` and repairs need. Every table must then have a key.
    settings: { cleanup.policy: compact }

registry:
  url: ${REGISTRY_URL}
  oauth:
    token_url: https://login.example.com/oauth2/token
    client_id: rowcast
    client_secret: ${file:/run/secrets/client-secret}
    scope: registry
    logical_cluster: lsrc-abc123 # the registry's own id
    identity_pool: pool-abcd

repair:
  mode: auto

http:
  listen: 0.0.0.0:9090
