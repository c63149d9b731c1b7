"""A private broker that takes tokens, SCRAM passwords and client certificates, which can change while it runs."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from harness import stack, wait_until
from harness.issuer import Issuer
from harness.proxy import Proxy
from harness.topics import Topics

SETTINGS = (
    "listener.name.oauth.ssl.client.auth=required",
    # A session that is open when its password changes is soon asked for it again.
    "listener.name.sasl_ssl.scram-sha-512.connections.max.reauth.ms=3000",
)


@dataclass
class SecureBroker:
    kafka: stack.PrivateKafka
    link: Proxy  # carries every connection to `oauth`
    certs: Path  # those in use
    topics: Topics

    @property
    def scram(self) -> str:
        return f"127.0.0.1:{self.kafka.port + 3}"

    @property
    def oauth(self) -> str:
        """Demands a token and a client certificate."""
        return f"127.0.0.1:{self.link.port}"

    @property
    def oauth_without_tls(self) -> str:
        return f"127.0.0.1:{self.kafka.port + 5}"

    @property
    def log(self) -> str:
        return (self.kafka.directory / "server.log").read_text()

    def allow_all(self, user: str) -> None:
        bindings = [
            AclBinding(
                kind, "*", ResourcePatternType.LITERAL, f"User:{user}", "*", AclOperation.ALL, AclPermissionType.ALLOW
            )
            for kind in (ResourceType.TOPIC, ResourceType.GROUP, ResourceType.TRANSACTIONAL_ID)
        ]
        for answer in self.topics.admin.create_acls(bindings).values():
            answer.result(60)

    def set_password(self, user: str, password: str) -> None:
        """For SCRAM-SHA-512. Returns once it works."""
        scram = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        change = UserScramCredentialUpsertion(user, scram, password.encode())
        self.topics.admin.alter_user_scram_credentials([change])[user].result(60)
        wait_until(lambda: self.takes_password(user, password), "the new password")

    def use_certificates(self, certs: Path) -> None:
        """Presents this server certificate, and trusts this CA alone. Connections that are open stay so."""
        (certs / "keystore.pem").write_text((certs / "server.key").read_text() + (certs / "server.pem").read_text())
        entries = [
            ConfigEntry(
                f"listener.name.{listener}.ssl.{store}.location",
                str(certs / file),
                incremental_operation=AlterConfigOpType.SET,
            )
            for listener in ("sasl_ssl", "oauth")
            for store, file in (("keystore", "keystore.pem"), ("truststore", "ca.pem"))
        ]
        broker = ConfigResource(ResourceType.BROKER, "1", incremental_configs=entries)
        self.topics.admin.incremental_alter_configs([broker])[broker].result(60)
        self.certs = certs
        wait_until(lambda: self.takes_certificate(certs), "the new certificates")

    def takes_password(self, user: str, password: str) -> bool:
        login = {"sasl.mechanism": "SCRAM-SHA-512", "sasl.username": user, "sasl.password": password}
        return self._first_refusal({"bootstrap.servers": self.scram, **login}) is None

    def takes_certificate(self, certs: Path) -> bool:
        """Whether the handshake at `oauth` succeeds, so that what is refused is the unsigned token."""
        settings = {
            "bootstrap.servers": self.oauth,
            "ssl.certificate.location": str(certs / "client.pem"),
            "ssl.key.location": str(certs / "client.key"),
            "sasl.mechanism": "OAUTHBEARER",
            "enable.sasl.oauthbearer.unsecure.jwt": "true",
            "sasl.oauthbearer.config": "principal=nobody",
        }
        return "invalid_token" in (self._first_refusal(settings) or "")

    def _first_refusal(self, settings: dict[str, str]) -> str | None:
        """Of a new client. None if it gets in."""
        errors: list[KafkaError] = []
        tls = {"security.protocol": "SASL_SSL", "ssl.ca.location": str(self.certs / "ca.pem")}
        client = Producer({**tls, **settings, "error_cb": errors.append, "log_level": 0})

        def is_settled() -> bool:
            with suppress(KafkaException):
                return bool(client.list_topics(timeout=0.2))
            client.poll(0)
            return bool(errors)

        wait_until(is_settled, "the broker's answer")
        return errors[0].str() if errors else None


@contextmanager
def secure_broker(certs: Path, issuer: Issuer) -> Iterator[SecureBroker]:
    """The user `rowcast` may do anything with topics, groups and transactions."""
    with Proxy(0) as link, stack.private_kafka(certs, issuer=issuer.url, front=link.port, settings=SETTINGS) as kafka:
        link.target = kafka.port + 4
        broker = SecureBroker(kafka, link, certs, Topics(kafka.brokers, stack.shared_registry()))
        broker.allow_all("rowcast")
        yield broker
