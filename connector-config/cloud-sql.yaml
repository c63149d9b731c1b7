# Google Cloud SQL for MySQL 8, over its private address and mutual TLS. Rowcast has not met this service.
#
# Turn on point-in-time recovery, which makes it write a binary log, and keep that log for some days. Set the database
# flag binlog_row_metadata to full, and make a user with a password; Cloud SQL's IAM users are not supported.
#
#   CREATE USER cdc IDENTIFIED BY '...' REQUIRE SSL;
#   GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO cdc;
#
# helm/rowcast/ci/gke-values.yaml goes through the Cloud SQL Auth Proxy instead, which needs no certificates.

name: app

source:
  url: mysql://${DB_HOST}:3306
  user: cdc
  # This file and the three below are read again at each connection, so they can change while the connector runs.
  password: ${file:/run/secrets/db-password}
  tables: ["shop.*"]
  tls:
    # The certificate does not name the address, so this is safe only with an authority of the instance's own.
    # With a shared one, connect by the instance's DNS name, and use verify-identity.
    mode: verify-ca
    ca_file: /run/secrets/server-ca.pem
    cert_file: /run/secrets/client-cert.pem
    key_file: /run/secrets/client-key.pem

kafka:
  brokers: ${KAFKA_BROKERS}
  topics:
    # Keeps each row's latest record, which `verify` and repairs need. Every table must then have a key.
    settings: { cleanup.policy: compact }

registry:
  url: ${REGISTRY_URL}

repair:
  mode: auto

http:
  listen: 0.0.0.0:9090
