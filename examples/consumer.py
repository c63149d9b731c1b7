"""Prints the changes in a topic, with Confluent's Python client: pip install 'confluent-kafka[avro]'

python consumer.py BROKERS REGISTRY_URL TOPIC
"""

import sys
from contextlib import closing, suppress

from confluent_kafka import Consumer, KafkaException
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

brokers, registry_url, topic = sys.argv[1:]
decode = AvroDeserializer(SchemaRegistryClient({"url": registry_url}))
settings = {
    "bootstrap.servers": brokers,
    "group.id": f"example.{topic}",
    "auto.offset.reset": "earliest",
    # Without this, a consumer also gets the records of Kafka transactions that were aborted.
    "isolation.level": "read_committed",
}

with closing(Consumer(settings)) as consumer, suppress(KeyboardInterrupt):
    consumer.subscribe([topic])
    while True:
        message = consumer.poll(1)
        if message is None:
            continue
        if message.error():
            raise KafkaException(message.error())
        key = decode(message.key(), SerializationContext(topic, MessageField.KEY))
        change = decode(message.value(), SerializationContext(topic, MessageField.VALUE))
        if change is None:  # A tombstone. It follows a delete, so that compaction can drop the key.
            continue
        if change["op"] == "t":  # Every partition gets one, and it applies to that partition's keys.
            print("truncate partition", message.partition(), flush=True)
        elif change["op"] == "d":
            print("delete", key, flush=True)
        else:  # c (insert), u (update) or r (snapshot)
            print("upsert", key, change["after"], flush=True)
