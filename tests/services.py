"""Real Kafka and PostgreSQL on loopback: `python -m tests.services up` and `down`.

Where a Docker engine runs they are containers. Otherwise Kafka is one KRaft broker from the Apache jars,
which Maven fetches once, and PostgreSQL is the local installation.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

KAFKA_VERSION = "4.1.0"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "riderflow"
STATE = Path(__file__).parents[1] / ".services.json"
USER, PASSWORD = "billing", "made-up-s3cret"


class Unavailable(Exception):
    pass


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=90, what="a condition"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.1)
    return result


def docker_runs():
    return bool(shutil.which("docker")) and subprocess.run(["docker", "info"], capture_output=True).returncode == 0


def kafka_jars():
    jars = CACHE / f"kafka-{KAFKA_VERSION}"
    if not shutil.which("java") or not (jars.exists() or shutil.which("mvn")):
        raise Unavailable(
            "a local Kafka broker needs Java 17 or later, and Maven to fetch it. Install them: "
            "`apt install default-jre-headless maven`, or `brew install openjdk maven`"
        )
    if not jars.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        wanted = [("org.apache.kafka", name, KAFKA_VERSION) for name in ("kafka_2.13", "kafka-tools")]
        wanted.append(("org.slf4j", "slf4j-simple", "1.7.36"))
        tag = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"
        listed = "".join(f"<dependency>{tag.format(*each)}</dependency>" for each in wanted)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            own = f"<modelVersion>4.0.0</modelVersion>{tag.format('local', 'broker', 1)}"
            Path(folder, "pom.xml").write_text(f"<project>{own}<dependencies>{listed}</dependencies></project>")
            command = ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
            if (fetch := subprocess.run(command, cwd=folder, capture_output=True, text=True)).returncode:
                raise Unavailable(f"Maven could not fetch Kafka: {fetch.stdout[-500:]}")
            if not jars.exists():
                Path(folder, "jars").rename(jars)
    return jars


def _cluster_id():
    return uuid.uuid4().hex[:21] + "A"


class LocalKafka:
    """It also has a SASL_SSL listener, at `secure_address`, whose certificate `ca_file` signed."""

    def __init__(self, node=1, controllers=None, cluster_id=None):
        import trustme

        controllers = controllers or [free_port()]
        voters = ",".join(f"{number}@127.0.0.1:{port}" for number, port in enumerate(controllers, 1))
        replicas, in_sync = len(controllers), min(len(controllers), 2)
        self.java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-cp", f"{kafka_jars()}/*"]
        self.folder = Path(tempfile.mkdtemp(prefix="riderflow-kafka-"))
        self.port, secure, controller = free_port(), free_port(), controllers[node - 1]
        self.address, self.secure_address = f"127.0.0.1:{self.port}", f"127.0.0.1:{secure}"
        self.ca_file, self.config = self.folder / "ca.pem", self.folder / "server.properties"
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.ca_file)
        self._write_key(authority.issue_cert("127.0.0.1"))
        login = "org.apache.kafka.common.security"
        self.config.write_text(f"""
process.roles=broker,controller
node.id={node}
controller.quorum.voters={voters}
controller.listener.names=CONTROLLER
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
listeners=PLAINTEXT://{self.address},SASL_SSL://{self.secure_address},CONTROLLER://127.0.0.1:{controller}
log.dirs={self.folder}/data
auto.create.topics.enable=false
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
broker.session.timeout.ms=4000
broker.heartbeat.interval.ms=500
offsets.topic.num.partitions=1
offsets.topic.replication.factor={replicas}
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor={replicas}
transaction.state.log.min.isr={in_sync}
default.replication.factor={replicas}
min.insync.replicas={in_sync}
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
allow.everyone.if.no.acl.found=true
early.start.listeners=CONTROLLER
super.users={"User:ANONYMOUS" if replicas > 1 else ""}
ssl.keystore.type=PEM
ssl.keystore.location={self.folder}/broker.pem
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512,OAUTHBEARER
listener.name.sasl_ssl.oauthbearer.sasl.jaas.config={login}.oauthbearer.OAuthBearerLoginModule required \
unsecuredLoginStringClaim_sub="broker";
listener.name.sasl_ssl.plain.sasl.jaas.config={login}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";
listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config={login}.scram.ScramLoginModule required;
""")
        scram = f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"
        tool = ["kafka.tools.StorageTool", "format", "-t", cluster_id or _cluster_id(), "-c", self.config]
        subprocess.run([*self.java, *tool, "--add-scram", scram], check=True, capture_output=True)
        self.start()

    def _write_key(self, certificate):
        from cryptography.hazmat.primitives import serialization as s

        key = s.load_pem_private_key(certificate.private_key_pem.bytes(), None)
        pkcs8 = key.private_bytes(s.Encoding.PEM, s.PrivateFormat.PKCS8, s.NoEncryption())
        (self.folder / "broker.pem").write_bytes(pkcs8 + certificate.cert_chain_pems[0].bytes())

    def start(self):
        log = self.folder / "broker.log"
        with log.open("w") as out:
            command = [*self.java, "kafka.Kafka", self.config]
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=out, stderr=out, start_new_session=True
            )
        try:
            wait_for(lambda: "Kafka Server started" in log.read_text(), what=lambda: log.read_text()[-2000:])
        except BaseException:  # Ctrl-C, too
            self.stop()
            raise

    def tool(self, name, *args):
        command = [*self.java, f"org.apache.kafka.tools.{name}", "--bootstrap-server", self.address, *args]
        subprocess.run(command, check=True, capture_output=True)

    @contextmanager
    def quota(self, bytes_a_second):
        """On what riderflow produces."""
        command = [*self.java, "kafka.admin.ConfigCommand", "--bootstrap-server", self.address, "--alter"]
        command += ["--entity-type", "clients", "--entity-name", "riderflow"]
        subprocess.run(
            [*command, "--add-config", f"producer_byte_rate={bytes_a_second}"], check=True, capture_output=True
        )
        try:
            yield
        finally:
            subprocess.run([*command, "--delete-config", "producer_byte_rate"], check=True, capture_output=True)

    def halt(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.halt()
        shutil.rmtree(self.folder)

    def handle(self):
        return {"pid": self.process.pid, "folder": str(self.folder)}


class ThreeBrokers:
    """Three replicas of everything, of which two must be in sync."""

    def __init__(self):
        controllers, cluster_id = [free_port() for _ in range(3)], _cluster_id()
        kafka_jars()
        with ThreadPoolExecutor(3) as pool:  # none starts until there is a quorum
            self.nodes = list(pool.map(lambda node: LocalKafka(node, controllers, cluster_id), (1, 2, 3)))
        self.address = ",".join(node.address for node in self.nodes)

    def stop(self):
        for node in self.nodes:
            node.stop()


class LocalPostgres:
    def __init__(self):
        found = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
        if not found:
            raise Unavailable(
                "PostgreSQL's server is not installed: `apt install postgresql`, or `brew install postgresql`"
            )
        self.bin, self.port = Path(found).resolve().parent, free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="riderflow-postgres-"))
        self.user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        if self.user:
            shutil.chown(self.folder, self.user)
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"
        try:
            self._run("initdb", "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync")
            self.start()
        except BaseException:  # Ctrl-C, too
            with suppress(subprocess.CalledProcessError):
                self.halt()
            shutil.rmtree(self.folder, ignore_errors=True)
            raise

    def _run(self, tool, *args):
        subprocess.run([self.bin / tool, *args], cwd=self.folder, user=self.user, check=True, capture_output=True)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder} -c max_connections=200"
        self._run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")

    def halt(self):
        self._run("pg_ctl", "-D", "data", "-m", "immediate", "-w", "stop")

    def make_replica(self):
        """It receives nothing more, so it lags by whatever follows."""
        self._run("pg_basebackup", "-D", "replica", "-d", self.url, "-c", "fast", "-N")
        (self.folder / "replica/standby.signal").touch()

    @contextmanager
    def standby(self, *settings):
        """One that follows this server. Gives its port."""
        self._run("pg_basebackup", "-D", "standby", "-d", self.url, "-c", "fast", "-N", "-R")
        options = " -c ".join(
            [f"-p {(port := free_port())} -h 127.0.0.1 -k {self.folder}", "max_connections=200", *settings]
        )
        self._run("pg_ctl", "-D", "standby", "-l", "standby.log", "-o", options, "-w", "start")
        try:
            yield port
        finally:
            self._run("pg_ctl", "-D", "standby", "-m", "immediate", "-w", "stop")
            shutil.rmtree(self.folder / "standby")

    def promote_standby(self):
        self._run("pg_ctl", "-D", "standby", "-w", "promote")

    def fail_over(self):
        """The replica takes the primary's address."""
        self.halt()
        shutil.rmtree(self.folder / "data")
        (self.folder / "replica").rename(self.folder / "data")
        self.start()
        self._run("pg_ctl", "-D", "data", "-w", "promote")

    def stop(self):
        self.halt()
        shutil.rmtree(self.folder)

    def handle(self):
        return {"pid": int((self.folder / "data/postmaster.pid").read_text().split()[0]), "folder": str(self.folder)}


class Container:
    """On a fixed loopback port, so that it is the same after a restart."""

    def __init__(self, image, port, inner_port, environment):
        from testcontainers.core.container import DockerContainer

        self.container = DockerContainer(image)
        self.container.ports[inner_port] = ("127.0.0.1", port)
        for name, value in environment.items():
            self.container.with_env(name, value)
        self.container.start()
        wait_for(self.ready, what=image)

    def start(self):
        self.container.get_wrapped_container().start()
        wait_for(self.ready)

    def halt(self):
        self.container.get_wrapped_container().kill()

    def stop(self):
        self.container.stop()

    def handle(self):
        return {"container": self.container.get_wrapped_container().id}


class KafkaContainer(Container):
    def __init__(self):
        port, self.starts = free_port(), 0
        self.address = f"127.0.0.1:{port}"
        settings = {
            "NODE_ID": "1",
            "PROCESS_ROLES": "broker,controller",
            "LISTENERS": "OUT://:9092,IN://:9094,CONTROLLER://:9093",
            "ADVERTISED_LISTENERS": f"OUT://{self.address},IN://localhost:9094",
            "LISTENER_SECURITY_PROTOCOL_MAP": "OUT:PLAINTEXT,IN:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "INTER_BROKER_LISTENER_NAME": "IN",
            "CONTROLLER_LISTENER_NAMES": "CONTROLLER",
            "CONTROLLER_QUORUM_VOTERS": "1@localhost:9093",
            "AUTO_CREATE_TOPICS_ENABLE": "false",
            "GROUP_INITIAL_REBALANCE_DELAY_MS": "0",
            "GROUP_MIN_SESSION_TIMEOUT_MS": "1000",
            "OFFSETS_TOPIC_REPLICATION_FACTOR": "1",
            "TRANSACTION_STATE_LOG_REPLICATION_FACTOR": "1",
            "TRANSACTION_STATE_LOG_MIN_ISR": "1",
        }
        super().__init__(f"apache/kafka:{KAFKA_VERSION}", port, 9092, {f"KAFKA_{k}": v for k, v in settings.items()})

    def ready(self):
        starts = b"".join(self.container.get_logs()).count(b"Kafka Server started")
        again, self.starts = starts > self.starts, starts
        return again


class PostgresContainer(Container):
    def __init__(self):
        port = free_port()
        self.url = f"postgresql://postgres@127.0.0.1:{port}/postgres"
        super().__init__("postgres:17", port, 5432, {"POSTGRES_HOST_AUTH_METHOD": "trust"})

    def ready(self):
        try:
            psycopg.connect(self.url).close()
        except psycopg.OperationalError:
            return False
        return True


def kafka():
    return KafkaContainer() if docker_runs() else LocalKafka()


def postgres():
    return PostgresContainer() if docker_runs() else LocalPostgres()


def new_database(server):
    name = f"riderflow_{uuid.uuid4().hex[:12]}"
    with psycopg.connect(server.url, autocommit=True) as db:
        db.execute(f"CREATE DATABASE {name}")
    return f"{server.url.rpartition('/')[0]}/{name}"


def up():
    down()
    os.environ["TESTCONTAINERS_RYUK_DISABLED"] = "true"  # the containers must outlive this process
    broker = kafka()
    STATE.write_text(json.dumps([broker.handle()]))
    server = postgres()
    STATE.write_text(json.dumps([broker.handle(), server.handle()]))
    print(f"RIDERFLOW_BROKER={broker.address}\nRIDERFLOW_DB={new_database(server)}")


def _is_ours(handle):
    """After a reboot the number may be another process's."""
    found = subprocess.run(["ps", "-ww", "-o", "args=", "-p", str(handle["pid"])], capture_output=True, text=True)
    return handle["folder"] in found.stdout


def down():
    for handle in json.loads(STATE.read_text()) if STATE.exists() else ():
        if "container" in handle:
            subprocess.run(["docker", "rm", "-f", "-v", handle["container"]], capture_output=True)
            continue
        if _is_ours(handle):
            os.kill(handle["pid"], signal.SIGQUIT if "postgres" in handle["folder"] else signal.SIGKILL)
            wait_for(lambda handle=handle: not _is_ours(handle))
        shutil.rmtree(handle["folder"], ignore_errors=True)
    STATE.unlink(missing_ok=True)


if __name__ == "__main__":
    try:
        {"up": up, "down": down}.get("".join(sys.argv[1:]), lambda: sys.exit(__doc__))()
    except Unavailable as why:
        sys.exit(f"error: {why}")
