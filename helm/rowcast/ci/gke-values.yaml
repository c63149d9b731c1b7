# Cloud SQL through its proxy, which uses GKE's workload identity, and Confluent Cloud with OAuth.
image:
  repository: registry.example.com/rowcast

serviceAccount:
  name: rowcast
  annotations:
    iam.gke.io/gcp-service-account: rowcast@my-project.iam.gserviceaccount.com

connectors:
  shop:
    config:
      source:
        url: mysql://cdc:${file:/etc/rowcast/secrets/db/password}@127.0.0.1:3306
        # The proxy encrypts.
        tls: { mode: disabled }
        tables: ["shop.*"]
      kafka:
        brokers: pkc-abc12.europe-west1.gcp.confluent.cloud:9092
        tls: {}
        sasl:
          mechanism: OAUTHBEARER
          oauth: &oauth
            token_url: https://login.example.com/oauth2/token
            client_id: rowcast
            client_secret: ${file:/etc/rowcast/secrets/oauth/client-secret}
            logical_cluster: lkc-abc123
            identity_pool: pool-abcd
      registry:
        url: https://psrc-abc12.europe-west1.gcp.confluent.cloud
        oauth:
          <<: *oauth
          logical_cluster: lsrc-abc123
      repair:
        mode: auto
    secretFiles:
      db: { name: shop-db }
      oauth: { name: rowcast-oauth }
    extraInitContainers:
      - name: cloud-sql-proxy
        image: registry.example.com/cloud-sql-proxy:2
        args: [--private-ip, --health-check, --http-address=0.0.0.0, --http-port=9801, "my-project:europe-west1:shop"]
        restartPolicy: Always
        # Rowcast starts only once this passes, which `helm test` and `verify` need.
        startupProbe:
          httpGet: { path: /startup, port: 9801 }
          periodSeconds: 1
          failureThreshold: 60
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: { drop: [ALL] }
    verify: { enabled: true }

networkPolicy:
  enabled: true
  egress:
    # The proxy's port on the instance, and the brokers.
    - to: [{ ipBlock: { cidr: 10.20.0.0/24 } }]
      ports: [{ port: 3307 }]
    - ports: [{ port: 9092 }]
  logins:
    # The issuer, the registry and Google's API have no fixed addresses.
    https: [{ ipBlock: { cidr: 0.0.0.0/0 } }]
    gkeMetadata: true
