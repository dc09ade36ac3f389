"""The virtual ``ltfs.*`` attributes, which describe the volume and are not stored in it."""

from __future__ import annotations

from sirf_ltfs.format import text
from sirf_ltfs.format.index import HASH, Node
from sirf_ltfs.format.label import CREATOR
from sirf_ltfs.format.room import Free
from sirf_ltfs.format.volume import Volume

IMMUTABLE, APPEND_ONLY = "ltfs.vendor.IBM.immutable", "ltfs.vendor.IBM.appendonly"

_STORED = (HASH, "ltfs.permissions.", "ltfs.spannedFileOffset", "ltfs.mediaPool.name")


def is_reserved(key: str) -> bool:
    """Say whether a name belongs to LTFS, so that nothing may be stored under it."""
    stored = key.startswith(_STORED) or key in (IMMUTABLE, APPEND_ONLY)
    return key.lower().startswith("ltfs") and not stored


def of_any(volume: Volume, node: Node) -> dict[str, object]:
    first = node.extents[0] if node.extents else None
    program, version = CREATOR.split()
    return {
        "volumeUUID": volume.label.uuid,
        "volumeName": volume.index.name,
        "softwareProduct": program,
        "softwareVersion": version,
        "softwareFormatSpec": text.VERSION,
        "fileUID": node.uid,
        "createTime": text.format_time(node.created),
        "changeTime": text.format_time(node.changed),
        "modifyTime": text.format_time(node.modified),
        "accessTime": text.format_time(node.accessed),
        "backupTime": text.format_time(node.backed_up),
        "partition": first and first.partition,
        "startblock": first and first.block,
    }


def of_root(volume: Volume, free: Free, comment: str) -> dict[str, object]:
    label, index, head = volume.label, volume.index, volume.index.head
    return {
        "volumeSerial": volume.serial,
        "volumeBlocksize": label.block_size,
        "volumeCompression": str(label.compression).lower(),
        "volumeFormatTime": text.format_time(label.formatted),
        "volumeLockState": volume.lock_state,
        "labelCreator": label.creator,
        "labelVersion": label.version,
        "partitionMap": f"I:{label.index},D:{label.data}",
        "indexCreator": head.creator,
        "indexVersion": head.version,
        "indexTime": text.format_time(head.updated),
        "indexGeneration": head.generation,
        "indexLocation": head.location,
        "indexPrevious": head.previous,
        "commitMessage": comment,
        "policyExists": str(index.rules is not None).lower(),
        "policyAllowUpdate": str(index.allow_policy_update).lower(),
        "policyMaxFileSize": index.rules and index.rules.size,
        "mediaDataPartitionAvailableSpace": free.free >> 20,
        "mediaDataPartitionTotalCapacity": free.capacity >> 20,
    }
