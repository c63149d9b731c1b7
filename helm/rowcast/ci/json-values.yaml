# Flat JSON without a registry, with merged shards and an outbox.
image:
  repository: registry.example.com/rowcast

connectors:
  shop:
    config:
      format: json
      source:
        url: mysql://cdc:${DB_PASSWORD}@shop-db:3306
        tables: ["shard_*.*", shop.outbox]
      kafka:
        brokers: kafka:9092
        topics:
          rename:
            - { from: 'shop\.shard_\d+\.(.*)', to: "shop.all.$1", merge: true }
      records:
        envelope: flat
        flat: { deletes: rewrite-with-tombstone, fields: [op] }
        tables:
          - { match: shop.outbox, outbox: { topic: "{name}.events.{value}", expand_json: true } }
      repair:
        mode: auto
    secretEnv:
      DB_PASSWORD: { name: shop-db, key: password }
