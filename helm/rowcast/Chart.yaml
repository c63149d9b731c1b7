apiVersion: v2
name: rowcast
description: Streams MySQL and MariaDB row changes to Kafka as Avro or JSON, exactly once
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.28.0-0"
keywords: [cdc, mysql, mariadb, kafka, avro, json]
