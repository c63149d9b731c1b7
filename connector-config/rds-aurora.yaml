# Amazon RDS for MySQL or MariaDB, or Aurora MySQL 3. Rowcast has not been tested against these services.
# This logs in with a password; msk-rds-iam.yaml does so with IAM.
#
# In the parameter group (for Aurora, the cluster's), set the following. Aurora then needs its writer rebooted;
# RDS writes a binary log only while automated backups are on.
#
#   binlog_format = ROW
#   binlog_row_image = FULL
#   binlog_row_metadata = FULL
#   gtid-mode = ON, enforce_gtid_consistency = ON    (MySQL and Aurora)
#
# By default the service deletes a log as soon as it can. Keep a week's worth, and make a user:
#
#   CALL mysql.rds_set_configuration('binlog retention hours', 168);
#   CREATE USER cdc IDENTIFIED BY '...' REQUIRE SSL;
#   GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO cdc;

name: app

source:
  # For Aurora, the cluster's writer endpoint: its readers serve no binary log.
  url: mysql://${DB_HOST}:3306
  user: cdc
  password: ${DB_PASSWORD}
  tables: ["shop.*"]
  tls:
    mode: verify-identity
    # Amazon's certificate bundle for RDS, which is not among the system's roots.
    ca_file: ${DB_CA_FILE:-/etc/rowcast/secrets/rds/global-bundle.pem}

snapshot:
  # Spares the writer while the existing rows are copied, and while a table is compared with its topic.
  rows_per_second: 20000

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
