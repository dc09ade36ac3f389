"""Several volumes under one mount, each in a folder named after it, as IBM's library shows them."""

from __future__ import annotations

import errno
import time
from collections.abc import Mapping

from sirf_ltfs.format.index import Folder, Node
from sirf_ltfs.mount.drive import refusal
from sirf_ltfs.mount.tree import Tree


class Library:
    """Knows which volume each node is on. A lone volume, named "", is the whole mount."""

    def __init__(self, trees: Mapping[str, Tree]) -> None:
        self.trees = list(trees.values())
        self.drive = self.trees[0].drive
        self._owners: dict[Node, Tree] = {tree.root: tree for tree in self.trees}
        if "" in trees:
            self.root = trees[""].root
        else:
            self.root = Folder.new(1, time.time_ns())
            self.root.children = {name: tree.root for name, tree in trees.items()}

    def tree(self, node: Node, otherwise: int = errno.EACCES) -> Tree:
        if node not in self._owners:
            raise refusal(otherwise)
        return self._owners[node]

    def lookup(self, folder: Folder, name: str) -> Node:
        if folder in self._owners:
            return self.adopt(folder, self._owners[folder].lookup(folder, name))
        if (node := folder if name in (".", "..") else folder.get(name)) is None:
            raise refusal(errno.ENOENT)
        return node

    def adopt(self, folder: Folder, node: Node) -> Node:
        self._owners[node] = self._owners[folder]
        return node

    def create(self, folder: Folder, name: str, kind: str, target: str | None = None) -> Node:
        return self.adopt(folder, self.tree(folder).create(folder, name, kind, target))
