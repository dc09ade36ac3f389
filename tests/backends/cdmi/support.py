import random

from sirf_core.store import open_store

DATA = random.Random(1).randbytes(3 * 2**20 + 5)


def created(server):
    """Return a store in a new container, with the probe behind it and no requests on record."""
    store = open_store(server.location())
    store.create()
    server.requests.clear()
    return store


def held(server, store):
    """Return every name in the store's container, its own working objects included."""
    return sorted(server.node(store.location).children)


def plant(server, location, names):
    """Put empty objects straight into a container, which is made if need be."""
    with server.tree.lock:
        above, _, last = location.rpartition("/")
        container = server.node(location) or server.tree.add(server.node(above), last, children={})
        file = server.tree.new_file()
        for name in names:
            server.tree.add(container, name, file=file)
