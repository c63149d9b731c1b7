# Amazon MSK and RDS or Aurora with IAM logins, and so with no password. Rowcast has not met these services.
#
# Prepare the database's log as in rds-aurora.yaml, turn on its IAM authentication, and make a user:
#
#   CREATE USER cdc IDENTIFIED WITH AWSAuthenticationPlugin AS 'RDS' REQUIRE SSL;
#   GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO cdc;
#
# Credentials come from the pod's or the instance's role, a profile, or the environment. docs/logins.md has the policy.

name: app

# JSON needs no registry. For Avro, run a Confluent-compatible one; Glue's is not.
format: json

source:
  # RDS's own endpoint and not an alias, since the token is signed for this name.
  url: mysql://cdc@${DB_HOST}:3306
  auth: aws-iam
  tables: ["shop.*"]
  tls:
    # Amazon's certificate bundle for RDS, which is not among the system's roots.
    ca_file: ${DB_CA_FILE:-/etc/rowcast/secrets/rds/global-bundle.pem}

kafka:
  # The brokers for IAM: port 9098, or 9198 for public access.
  brokers: ${KAFKA_BROKERS}
  tls: {}
  sasl:
    mechanism: AWS_MSK_IAM
  topics:
    partitions: 6
    # Keeps each row's latest record, which `verify` and repairs need. Every table must then have a key.
    settings: { cleanup.policy: compact }

# The region is taken from each host's name. Set it where a name has none.
# aws:
#   region: eu-west-1

repair:
  mode: auto

http:
  listen: 0.0.0.0:9090
