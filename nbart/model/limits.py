"""The sizes that protocol version 1 fixes. docs/security.md gives the reasons."""

PROTOCOL_VERSION = 1

CHUNK_BYTES = 1024 * 1024
MAX_CREDIT_CHUNKS = 8
MAX_OFFER_BYTES = 16 * 1024  # a block this small rides along with its summary
MAX_FRAME_BYTES = CHUNK_BYTES + 64 * 1024
MAX_ENVELOPES_PER_PACKET = 64

MAX_PRODUCERS = 255  # Reed-Solomon over GF(2^8)
MAX_CONSUMERS = 1000
MAX_NODE_NAME_CHARS = 64
MAX_TRANSFER_NAME_CHARS = 200
MAX_VALUE_BYTES = 2**50
