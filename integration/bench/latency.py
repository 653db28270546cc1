"""From commit to consumer at a steady 1,000 transactions a second, and the cost of doing nothing."""

import multiprocessing
import re
import shutil
import signal
import struct
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager

from programs import BenchError, Program, free_port
from readers import Debezium, Fkrelay
from results import Run
from servers import Kafka, MariaDb, connect, kafka, mariadb

RATE = 1000
WARM_UP = 10 * RATE
MEASURED = 10 * RATE
IDLE_SECONDS = 5
LONGEST_DELAY_SECONDS = 120
COM_BINLOG_DUMP = 0x12
STAMP = re.compile(rb"sent:(\d+):")


def insert(note: str) -> str:
    number = time.monotonic_ns()
    return f"INSERT INTO shop.orders VALUES ({number}, {number % 100_000}, 'new', 19.99, '2025-06-01', '{note}')"


def write(port: int, count: int) -> None:
    """Each row holds the time just before its statement was sent, so the commit itself counts as delay."""
    cursor, started = connect(port).cursor(), time.monotonic()
    for turn in range(count):
        time.sleep(max(0, started + turn / RATE - time.monotonic()))
        cursor.execute(insert(f"sent:{time.monotonic_ns()}:"))


def binlog_packets(port: int) -> Iterator[bytes]:
    """A replication client that decodes nothing, so as to add no delay of its own."""
    connection = connect(port)
    with connection.cursor() as cursor:
        cursor.execute("SET @master_binlog_checksum = @@global.binlog_checksum, @mariadb_slave_capability = 4")
        cursor.execute("SHOW MASTER STATUS")
        file, offset, *_ = cursor.fetchone()
    connection._execute_command(COM_BINLOG_DUMP, struct.pack("<IHI", offset, 0, 5402) + file.encode())
    return iter(lambda: bytes(connection._read_packet().get_all_data()), b"")


@contextmanager
def kafka_values(source: MariaDb, broker: Kafka, reader: Program) -> Iterator[Iterator[bytes]]:
    """Consumes the topic that a row for `orders` turns up in, from its end."""
    before, grown = broker.ends(), dict[str, int]()

    def probe_arrives() -> bool:
        source.sql(insert("probe"))
        grown.update({topic: end for topic, end in broker.ends().items() if end > before.get(topic, 0)})
        return any(topic.endswith(".orders") for topic in grown)

    reader.wait_until("a row in Kafka", probe_arrives, pause=0.5)
    topic = next(topic for topic in grown if topic.endswith(".orders"))
    command = [*broker.kcat, "-C", "-u", "-t", topic, "-o", str(grown[topic])]
    with Program(command, source.home / "kcat.log", subprocess.PIPE) as consumer:
        yield iter(consumer.process.stdout or [])


def give_up(*_: object) -> None:
    raise BenchError("not every transaction reached the consumer")


def time_deliveries(run: Run, name: str, source: MariaDb, messages: Iterator[bytes]) -> None:
    warm_up, measured = (min(count, run.scaled(count, RATE)) for count in (WARM_UP, MEASURED))
    writer = multiprocessing.get_context("spawn").Process(target=write, args=(source.port, warm_up + measured))
    delays: dict[int, float] = {}
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm((warm_up + measured) // RATE + LONGEST_DELAY_SECONDS)
    writer.start()
    for message in messages:
        if stamp := STAMP.search(message):
            delays.setdefault(int(stamp[1]), (time.monotonic_ns() - int(stamp[1])) / 1e6)
            if len(delays) == warm_up + measured:
                break
    else:
        give_up()
    signal.alarm(0)
    writer.join()
    sent = sorted(delays)[warm_up:]
    ranked = sorted(delays[stamp] for stamp in sent)
    rate = (measured - 1) / (sent[-1] - sent[0]) * 1e9
    run.record(f"latency/{name}", median_ms=ranked[measured // 2], p99_ms=ranked[measured * 99 // 100], rate=rate)


def time_idling(run: Run, name: str, relay: Program) -> None:
    time.sleep(2)
    before = relay.cpu_seconds_so_far()
    time.sleep(IDLE_SECONDS)
    used = relay.cpu_seconds_so_far() - before
    relay.stop()
    run.record(f"idle/fkrelay/{name}", cpu_percent=100 * used / IDLE_SECONDS, peak_mib=relay.peak_mib)


def measure(run: Run) -> None:
    shutil.rmtree(home := run.work / "latency", ignore_errors=True)
    with mariadb(home / "source") as source:
        source.load_shop()
        time_deliveries(run, "source/replica", source, binlog_packets(source.port))
        port = free_port()
        with Fkrelay(run.binary, home / "listener").start(source, "--listen", f"127.0.0.1:{port}") as relay:
            relay.wait_for_log("following the binlog")
            time_deliveries(run, "fkrelay/replica", source, binlog_packets(port))
            time_idling(run, "replica", relay)
        if "kafka" in run.targets:
            with kafka(home / "kafka") as broker:
                measure_through_kafka(run, source, broker)
    shutil.rmtree(home)


def measure_through_kafka(run: Run, source: MariaDb, broker: Kafka) -> None:
    home = source.home.parent
    publisher = Fkrelay(run.binary, home / "publisher")
    with publisher.start(source, "--kafka", broker.address, "--until", "caught-up") as snapshot:
        snapshot.finish()
    with publisher.start(source, "--kafka", broker.address) as relay, kafka_values(source, broker, relay) as values:
        time_deliveries(run, "fkrelay/kafka", source, values)
        time_idling(run, "kafka", relay)
    # Debezium's default pause between polls is most of its delay, so it is also timed with a short one.
    variants: dict[str, dict[str, object]] = {"debezium": {}, "debezium tuned": {"poll.interval.ms": 5}}
    for name, properties in variants.items() if "debezium" in run.readers else []:
        with (
            Debezium(home / name).start(source, broker, properties) as peer,
            kafka_values(source, broker, peer) as values,
        ):
            time_deliveries(run, f"{name}/kafka", source, values)
