"""`rowcast import-debezium` on converters, and on the files of Strimzi and Debezium Server."""

import json
from pathlib import Path
from typing import Any

import pytest
import yaml

from harness.importer import BASE, Importer

JSON = "org.apache.kafka.connect.json.JsonConverter"
AVRO = "io.confluent.connect.avro.AvroConverter"
STRING = "org.apache.kafka.connect.storage.StringConverter"
QUIET = BASE | {"include.schema.changes": "false"}
NULLS = {"value.converter.replace.null.with.default", "value.converter.ignore.default.for.nullables"}
BOTH_JSON = {"key.converter": JSON, "value.converter": JSON}


@pytest.fixture
def importer(tmp_path: Path) -> Importer:
    return Importer(tmp_path)


def test_a_file_without_converters_stays_avro_and_says_so(importer: Importer) -> None:
    imported = importer.imported(BASE | {"value.converter.schemas.enable": "false"})
    assert imported.config == {
        "name": "app",
        "types": "debezium",
        "source": {
            "url": "mysql://db.example.com:3307",
            "user": "replicator",
            "password": "${DB_PASSWORD}",
            "server_id": 5401,
        },
        "kafka": {"brokers": "${KAFKA_BROKERS}"},
        "registry": {"url": "${REGISTRY_URL}"},
        "records": {"skip_operations": ["t"]},
    }
    [assumption] = imported.assumed
    assert "Avro" in assumption
    assert "--converter" in assumption
    assert imported.differing - NULLS == {"include.schema.changes"}


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ({}, {"schemas": True}),
        ({"key.converter.schemas.enable": "False"}, {"schemas": True, "key_schemas": False}),
        ({"value.converter.schemas.enable": False}, {"schemas": False, "key_schemas": True}),
        (
            {"key.converter.decimal.format": "NUMERIC", "value.converter.decimal.format": "numeric"},
            {"schemas": True, "decimals": "number"},
        ),
        ({"field.name.adjustment.mode": "avro"}, {"schemas": True, "avro_field_names": True}),
        ({"sanitize.field.names": "true"}, {"schemas": True, "avro_field_names": True}),
        ({"schema.name.adjustment.mode": "avro"}, {"schemas": True, "avro_schema_names": True}),
        ({"key.converter": "Json", "value.converter": "JsonConverter"}, {"schemas": True}),
    ],
    ids=str,
)
def test_json_converters_are_carried_over(importer: Importer, properties: dict[str, Any], expected: object) -> None:
    imported = importer.imported(QUIET | BOTH_JSON | {"value.converter.replace.null.with.default": False} | properties)
    assert (imported.config["format"], imported.config["json"]) == ("json", expected)
    assert "registry" not in imported.config
    assert imported.differs + imported.assumed + imported.left == []


@pytest.mark.parametrize(
    ("properties", "format", "named"),
    [
        (BOTH_JSON | {"key.converter": STRING}, "json", "key.converter"),
        (BOTH_JSON | {"key.converter": AVRO}, "json", "key.converter"),
        (BOTH_JSON | {"value.converter": AVRO}, "avro", "key.converter"),
        (BOTH_JSON | {"value.converter": "io.debezium.converters.CloudEventsConverter"}, "json", "value.converter"),
        ({"value.converter": "io.apicurio.registry.utils.converter.AvroConverter"}, "avro", "value.converter"),
        (BOTH_JSON | {"value.converter.decimal.format": "NUMERIC"}, "json", "key.converter.decimal.format"),
        (BOTH_JSON | {"value.converter.schemas.enable": "${env:X}"}, "json", "value.converter.schemas.enable"),
        (BOTH_JSON | {"field.name.adjustment.mode": "avro_unicode"}, "json", "field.name.adjustment.mode"),
        ({"header.converter": JSON}, "avro", "header.converter"),
        ({"topic.naming.strategy": "com.example.Names"}, "avro", "topic.naming.strategy"),
        ({"message.key.columns": "shop.orders:.*_id"}, "avro", "message.key.columns"),
        ({"converters": "boolean"}, "avro", "converters"),
    ],
)
def test_other_bytes_or_topics_are_said(
    importer: Importer, properties: dict[str, str], format: str, named: str
) -> None:
    imported = importer.imported(QUIET | properties)
    assert imported.config.get("format", "avro") == format
    assert imported.differing - NULLS == {named}


def test_a_null_that_debezium_replaced_is_said(importer: Importer) -> None:
    assert importer.imported(QUIET | BOTH_JSON).differing == {"value.converter.replace.null.with.default"}


@pytest.mark.parametrize(
    ("properties", "flags", "expected"),
    [
        ({}, "--converter json", {"schemas": True}),
        ({}, "--converter avro", None),
        ({}, "--converter json-without-schemas --key-converter json", {"schemas": False, "key_schemas": True}),
        # Connect configures a converter from where its class is named.
        ({"value.converter.schemas.enable": "false"}, "--converter json", {"schemas": True}),
        (BOTH_JSON, "--converter avro", {"schemas": True}),
        ({}, "--converter json --debezium-version 1.9.7.Final", {"schemas": True, "avro_schema_names": True}),
    ],
)
def test_flags_stand_for_the_worker(
    importer: Importer, properties: dict[str, str], flags: str, expected: object
) -> None:
    imported = importer.imported(QUIET | properties, flags)
    assert (imported.config.get("json"), imported.assumed) == (expected, [])


def test_a_key_converter_that_is_not_named_is_assumed_to_be_the_values(importer: Importer) -> None:
    imported = importer.imported(QUIET | {"value.converter": JSON, "value.converter.schemas.enable": "false"})
    assert imported.config["json"] == {"schemas": False}
    assert ["--key-converter" in remark for remark in imported.assumed] == [True]


def test_debezium_1_is_told_by_its_name_for_the_prefix(importer: Importer) -> None:
    old = QUIET | BOTH_JSON | {"database.server.name": "old-app"}
    imported = importer.imported(old | {"topic.prefix": None})
    assert (imported.config["name"], imported.config["json"]["avro_schema_names"]) == ("old-app", True)
    assert "database.server.name" in imported.differing
    assert importer.imported(old).config["name"] == "app"
    assert importer.imported(old, "--debezium-version 1.9").config["name"] == "old-app"


def resource(kind: str, name: str, spec: dict[str, Any]) -> dict[str, Any]:
    metadata = {"name": name, "labels": {"strimzi.io/cluster": "workers"}}
    return {"apiVersion": "kafka.strimzi.io/v1beta2", "kind": kind, "metadata": metadata, "spec": spec}


def kafka_connector(name: str = "shop", properties: dict[str, Any] | None = None) -> dict[str, Any]:
    config = QUIET | {"database.port": 3307, "include.schema.changes": False} | (properties or {})
    return resource("KafkaConnector", name, {"class": config.pop("connector.class"), "tasksMax": 1, "config": config})


SECRET = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "db"}, "stringData": {"password": "never-shown"}}
SINK = resource("KafkaConnector", "sink", {"class": "io.debezium.connector.jdbc.JdbcSinkConnector"})


def test_strimzis_connector_is_found_in_any_arrangement(importer: Importer) -> None:
    expected = importer.imported(QUIET | BOTH_JSON).config
    connector = kafka_connector()
    for text in (
        yaml.safe_dump(connector),
        json.dumps(connector),
        "# ours\n---\n" + yaml.safe_dump_all([SECRET, SINK, connector]) + "---\n",
        yaml.safe_dump({"apiVersion": "v1", "kind": "List", "items": [SINK, connector]}),
    ):
        imported = importer.imported(text)
        assert imported.config == expected
        assert ["JSON with schemas" in remark for remark in imported.assumed] == [True]


def test_one_of_several_connectors_must_be_chosen(importer: Importer) -> None:
    text = yaml.safe_dump_all([kafka_connector(), kafka_connector("crm", {"topic.prefix": "people"})])
    assert "--name: shop, crm" in importer.refusal(text)
    assert "--name: shop, crm" in importer.refusal(text, "--name other")
    assert importer.imported(text, "--name crm").config["name"] == "people"
    assert "--name" in importer.refusal(BASE, "--name crm")


def test_the_kafka_connect_resource_gives_the_workers_settings(importer: Importer) -> None:
    spec: dict[str, Any] = {
        "bootstrapServers": "kafka.example.com:9093",
        "tls": {"trustedCertificates": [{"secretName": "ca", "certificate": "ca.crt"}]},
        "authentication": {"type": "scram-sha-512", "username": "connect"},
        "config": {"value.converter.schemas.enable": False},
    }
    imported = importer.imported(yaml.safe_dump_all([resource("KafkaConnect", "workers", spec), kafka_connector()]))
    assert (imported.config["json"], imported.assumed) == ({"schemas": False, "key_schemas": True}, [])
    assert imported.config["kafka"] == {
        "brokers": "kafka.example.com:9093",
        "tls": {},
        "sasl": {"mechanism": "scram-sha-512", "username": "${KAFKA_USER}", "password": "${KAFKA_PASSWORD}"},
    }
    spec["config"] = {"key.converter": AVRO, "value.converter": AVRO, "value.converter.schema.registry.url": "http://r"}
    imported = importer.imported(yaml.safe_dump_all([resource("KafkaConnect", "workers", spec), kafka_connector()]))
    assert imported.config["registry"] == {"url": "http://r"}
    imported = importer.imported(yaml.safe_dump_all([resource("KafkaConnect", "others", spec), kafka_connector()]))
    assert (imported.config["format"], imported.config["kafka"]) == ("json", {"brokers": "${KAFKA_BROKERS}"})


def test_what_a_config_provider_holds_becomes_a_variable(importer: Importer) -> None:
    provided = {
        "database.hostname": "${configmaps:kafka/db:host}",
        "database.port": "${env:PORT}",
        "database.user": "${secrets:kafka/db:username}",
        "database.password": "${secrets:kafka/db:password}",
    }
    imported = importer.imported(yaml.safe_dump(kafka_connector(properties=provided)))
    source = imported.config["source"]
    assert (source["url"], source["user"]) == ("mysql://${DB_HOST}:${PORT}", "${DB_USER}")
    assert [remark.split()[0] for remark in imported.left] == ["database.hostname", "database.user"]
    assert "variable" in importer.refusal(BASE | {"topic.prefix": "${env:PREFIX}"})


@pytest.mark.parametrize(
    "text",
    [
        yaml.safe_dump(SINK),
        yaml.safe_dump(SECRET),
        "apiVersion: v1\nkind: KafkaConnector\nspec:\n  password: [never-shown\n  class: {{ .Values.class }}\n",
        "apiVersion: v1\nkind: KafkaConnector\nnever-shown: 1\nnever-shown: 2\n",
    ],
    ids=["sink", "secret", "template", "repeated"],
)
def test_a_manifest_without_a_connector_is_refused_and_not_quoted(importer: Importer, text: str) -> None:
    assert "kafkaconnector" in importer.refusal(text).lower()


def server_file(properties: dict[str, str]) -> str:
    source = {f"debezium.source.{name}": value for name, value in QUIET.items()}
    whole = source | {"debezium.sink.type": "kafka", "quarkus.log.level": "INFO"} | properties
    return "".join(f"{name}={value}\n" for name, value in whole.items())


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ({}, {"schemas": True}),
        ({"debezium.format.schemas.enable": "false"}, {"schemas": False}),
        (
            {"debezium.format.schemas.enable": "false", "debezium.format.key.schemas.enable": "true"},
            {"schemas": False, "key_schemas": True},
        ),
        ({"debezium.source.value.converter.schemas.enable": "false"}, {"schemas": False, "key_schemas": True}),
        (
            {"%prod.debezium.format.schemas.enable": "false", "%dev.debezium.format.value": "avro"},
            {"schemas": False},
        ),
        ({"debezium.format.key": "avro", "debezium.format.value": "avro"}, None),
    ],
    ids=str,
)
def test_debezium_server_has_its_own_defaults(importer: Importer, properties: dict[str, str], expected: object) -> None:
    imported = importer.imported(server_file(properties))
    assert imported.config.get("json") == expected
    assert imported.config["source"] == importer.config({})["source"]
    assert imported.differing - NULLS == {"debezium.format.header"}


def test_debezium_servers_producer_transforms_and_expressions_are_carried_over(importer: Importer) -> None:
    producer = {
        "bootstrap.servers": "${BROKERS:kafka.example.com:9093}",
        "key.serializer": "org.apache.kafka.common.serialization.StringSerializer",
        "value.serializer": "org.apache.kafka.common.serialization.StringSerializer",
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.jaas.config": 'PlainLoginModule required username="u" password="never-shown";',
        "ssl.truststore.password": "never-shown",
        "compression.type": "zstd",
    }
    properties = {f"debezium.sink.kafka.producer.{name}": value for name, value in producer.items()} | {
        "site": "eu",
        "debezium.source.database.hostname": "${site}.${DOMAIN}",
        "debezium.source.database.password": "${PASSWORD:never-shown}",
        "debezium.transforms": "outbox",
        "debezium.transforms.outbox.type": "io.debezium.transforms.outbox.EventRouter",
        "debezium.transforms.outbox.route.topic.replacement": "events.$${routedByValue}",
        "debezium.transforms.outbox.predicate": "isOutbox",
        "debezium.predicates": "isOutbox",
        "debezium.predicates.isOutbox.type": "org.apache.kafka.connect.transforms.predicates.TopicNameMatches",
        "debezium.predicates.isOutbox.pattern": r"app\\.shop\\.outbox",
    }
    imported = importer.imported(server_file(properties))
    assert imported.config["source"]["url"] == "mysql://eu.${DOMAIN}:3307"
    assert imported.config["kafka"] == {
        "brokers": "${BROKERS:-kafka.example.com:9093}",
        "tls": {},
        "sasl": {"mechanism": "plain", "username": "${KAFKA_USER}", "password": "${KAFKA_PASSWORD}"},
        "properties": {"compression.type": "zstd"},
    }
    assert imported.config["records"]["tables"] == [{"match": "shop.outbox", "outbox": {"topic": "events.{value}"}}]
    assert [remark.split()[0] for remark in imported.left] == ["debezium.sink.kafka.producer.ssl.truststore.password"]


def test_a_sink_that_is_not_kafka_is_said_first(importer: Importer) -> None:
    imported = importer.imported(
        server_file({"debezium.sink.type": "redis", "debezium.sink.redis.password": "never-shown"})
    )
    assert "not Kafka" in imported.differs[0]


def test_an_empty_user_becomes_a_variable(importer: Importer) -> None:
    assert (
        importer.imported(server_file({"debezium.source.database.user": ""})).config["source"]["user"] == "${DB_USER}"
    )


def test_debezium_servers_filters_are_refused_like_connects(importer: Importer) -> None:
    assert "column.exclude.list" in importer.refusal(server_file({"debezium.source.column.exclude.list": "${HIDDEN}"}))
