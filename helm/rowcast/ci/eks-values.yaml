# MSK and RDS with IAM logins, and so with no password. docs/logins.md has the role's policy.
image:
  repository: registry.example.com/rowcast

# For EKS Pod Identity, drop the annotation, associate the role with this account, and see networkPolicy.logins.
serviceAccount:
  name: rowcast
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::123456789012:role/rowcast

connectors:
  shop:
    config:
      format: json
      source:
        url: mysql://cdc@shop.c9akciq32.eu-west-1.rds.amazonaws.com:3306
        auth: aws-iam
        tls: { ca_file: /etc/rowcast/secrets/rds/global-bundle.pem }
        tables: ["shop.*"]
      kafka:
        brokers: b-1.data.abc123.c2.kafka.eu-west-1.amazonaws.com:9098
        tls: {}
        sasl: { mechanism: AWS_MSK_IAM }
      repair:
        mode: auto
    secretFiles:
      rds: { name: rds-certificates }
    # A pod that has not been given its role then says so, and does not take the node's.
    extraEnv: [{ name: AWS_EC2_METADATA_DISABLED, value: "true" }]
    verify: { enabled: true }

networkPolicy:
  enabled: true
  egress:
    - to: [{ ipBlock: { cidr: 10.0.0.0/16 } }]
      ports: [{ port: 3306 }, { port: 9098 }]
  logins:
    # The subnet of a VPC endpoint for STS. For EKS Pod Identity, set `eksPodIdentity: true` in its place.
    https: [{ ipBlock: { cidr: 10.0.8.0/24 } }]
