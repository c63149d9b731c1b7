# Each row that is inserted into this table becomes an event in the topic outbox.event.<aggregatetype>:
#
#   CREATE TABLE outbox (id CHAR(36) PRIMARY KEY, aggregatetype VARCHAR(100) NOT NULL,
#     aggregateid VARCHAR(100) NOT NULL, type VARCHAR(100) NOT NULL, payload JSON);

name: events
format: json

source:
  url: mysql://cdc:${DB_PASSWORD}@db:3306
  tables: [shop.outbox]
  start: latest # `snapshot` would also send the rows that the table still holds

kafka:
  brokers: kafka:9092
  dead_letter_topic: "{name}.dead-letters" # gets a row that names no usable topic

records:
  tables:
    - match: shop.outbox
      outbox: { headers: ["type:eventType"], raw_key: true, expand_json: true }
