# One database, and nothing optional.
image:
  repository: registry.example.com/rowcast

connectors:
  shop:
    config:
      source:
        url: mysql://cdc:${DB_PASSWORD}@shop-db:3306
        tables: ["shop.*"]
      kafka:
        brokers: kafka:9092
      registry:
        url: http://registry:8081
    secretEnv:
      DB_PASSWORD: { name: shop-db, key: password }
