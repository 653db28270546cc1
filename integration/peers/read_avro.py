"""Prints every committed record of some topics as confluent-kafka decodes it, in the spelling of Connect's JSON.

Arguments: the broker, the registry's URL, and the beginning of the topics' names.
"""

import base64
import json
import sys
from decimal import Context, Decimal

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext


def spell(value: object) -> str:
    if isinstance(value, Decimal):
        unscaled = int(value.scaleb(-int(value.as_tuple().exponent), Context(prec=100)))
        value = unscaled.to_bytes((unscaled + (unscaled < 0)).bit_length() // 8 + 1, "big", signed=True)
    if not isinstance(value, bytes):
        raise TypeError(f"no spelling for {value!r}")
    return base64.b64encode(value).decode()


def main(broker: str, registry: str, prefix: str) -> None:
    decode = AvroDeserializer(SchemaRegistryClient({"url": registry}))
    consumer = Consumer({"bootstrap.servers": broker, "group.id": "avro", "enable.partition.eof": True})
    topics = consumer.list_topics().topics
    unfinished = [
        TopicPartition(name, number, OFFSET_BEGINNING)
        for name in topics
        if name.startswith(prefix)
        for number in topics[name].partitions
    ]
    consumer.assign(unfinished)
    while unfinished:
        message = consumer.poll(60)
        if message is None:
            raise TimeoutError("the broker is silent")
        if error := message.error():
            if error.code() != KafkaError._PARTITION_EOF:
                raise RuntimeError(error)
            unfinished.pop()
            continue
        topic = str(message.topic())
        key = decode(message.key(), SerializationContext(topic, MessageField.KEY))
        value = decode(message.value(), SerializationContext(topic, MessageField.VALUE))
        print(json.dumps({"topic": topic, "key": key, "value": value}, default=spell))


if __name__ == "__main__":
    main(*sys.argv[1:])
