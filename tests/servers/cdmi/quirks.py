"""How a server may depart from the standard. The defaults are the standard, strictly read."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Quirks:
    root: str = "/cdmi/"
    auth: str | None = "basic"
    """``basic``, ``digest``, ``token`` or ``bearer``."""
    spaces: tuple[str, ...] = ()
    """If given, the only containers that the root can hold."""

    # Versions and capabilities
    versions: tuple[str, ...] = ("1.1.1", "1.1", "1.0.2")
    """Highest first. Empty for 2.0, which has no version header."""
    ignores_version: bool = False
    volunteers_version: bool = False
    """Names its version unasked, but not on capabilities, plain writes or errors."""
    unsupported_gets_html: bool = False
    """An unknown version, or multipart, is answered with 200 and a page."""
    unversioned_capabilities_status: int = 400
    capabilities: dict | None = None
    """What is advertised in place of the truth, by ``""``, ``container`` and ``dataobject``."""
    slashless_capabilities: str = "redirect"
    """``redirect``, ``same`` or ``system``."""
    relative_capabilities_uri: bool = False
    methods: tuple[str, ...] = ("GET", "PUT", "DELETE")
    other_method_status: int = 405
    put_only_creates: bool = True
    """In 2.0, which leaves open what a PUT does to something that exists."""

    # Values
    values_as_text: bool = False
    keeps_old_value: bool = False
    writes_in_place: bool = False
    plain_put_wipes_metadata: bool = False
    plain_put_keeps_encoding: bool = False
    update_replaces_all: bool = False
    """A JSON update drops what it does not mention: other metadata, and an object's value."""
    refuses_chunked: bool = False
    chunks_replies: bool = False
    ignores_range: bool = False
    content_range: str = "honoured"
    """``honoured``, ``ignored`` or ``ignored on create``."""
    ignores_partial: bool = False
    last_modified: bool = False
    multipart: str = "honoured"
    """``honoured``, ``unsupported`` or ``stored raw``."""
    copy_and_move: str = "honoured"
    """``honoured``, ``empty`` or ``refused``."""
    refuses_encoding_field: bool = False
    json_value_limit: int | None = None
    malformed_json_status: int = 400
    busy_polls: int = 0
    """A create is answered with 202, and so are this many reads after it."""
    no_values: bool = False
    fixed_values: bool = False
    ignores_delete: bool = False

    # JSON replies
    ignores_fields: bool = False
    json_read_is_raw: bool = False
    version_header_means_json: bool = False
    sparse_json: bool = False
    """No objectType, valuerange or server-made metadata, and no slash in a container's name."""
    echoes_value: bool = False
    empty_range: str = ""
    """The valuerange of an empty object."""
    ranged_values_keep_encoding: bool = False
    times: str = "standard"
    """``standard``, ``whole seconds`` or ``never``."""

    # Metadata and identifiers
    hashes: tuple[str, ...] = ("SHA256", "SHA160")
    enforces_retention: bool = True
    drops_system_metadata: bool = False
    refuses_nested_metadata: bool = False
    refuses_hyphen_in_query: bool = False
    metadata_limits: tuple[int, int, int] = (1024, 8192, 65536)
    """Items, bytes in one, bytes in all."""
    id_bytes: int = 16
    standard_ids: bool = True
    by_id_status: int | None = None

    # Containers and names
    no_containers: bool = False
    wrong_slash_status: int | None = 301
    """None if the slash is overlooked."""
    plain_container_put_makes_object: bool = False
    recreating_status: int = 204
    missing_parent_status: int = 404
    reserved_prefix: str | None = "cdmi_"
    refuses_but_stores: str = ""
    """Characters in a name that earn a 400 although the object is made."""
    reason_in_etag: bool = False
    delete_always_200: bool = False
    refuses_recursive_delete: bool = False
    encoded_children: bool = False
    hides_dot_files: bool = False
    arbitrary_order: bool = False
    childrenrange_too_high: bool = False
    empty_childrenrange: str | None = ""
    new_children_are_a_dict: bool = False
    most_children: int | None = None
    """A longer listing is refused, and so is a range that reaches past the last child."""
    cuts_listings_at: int | None = None
    shuffles_listings: bool = False
    shows_after: float = 0
    """Seconds for which a new data object cannot be read."""
    protected_status: int = 403
    own_capabilities: dict | None = None
    """What every container and data object points to, in place of the usual sets."""


def _flags(yes, no, true, false):
    return {f"cdmi_{n}": true for n in yes.split()} | {f"cdmi_{n}": false for n in no.split()}


_PROXY_CAPABILITIES = {
    "": _flags(
        "acl atime ctime mtime security_https_transport size",
        "domains export_cifs export_webdav hash notification query queues",
        True,
        False,
    ),
    "container": _flags(
        "create_container create_dataobject delete_container list_children modify_metadata "
        "read_metadata",
        "copy_container list_children_range move_container post_dataobject snapshot",
        True,
        False,
    ),
    "dataobject": _flags(
        "delete_dataobject modify_metadata modify_value read_metadata read_value",
        "deserialize_dataobject modify_value_range read_value_range serialize_dataobject",
        True,
        False,
    ),
}
_SNIA_CAPABILITIES = {
    "": {
        "cdmi_export_occi_iscsi": "true",
        "cdmi_metadata_maxitems": "1024",
        "cdmi_metadata_maxsize": "4096",
        "domains": "false",
    },
    "container": _flags(
        "create_container create_dataobject list_children modify_metadata read_metadata",
        "",
        "true",
        "false",
    ),
    "dataobject": _flags(
        "delete_dataobject modify_metadata modify_value read_metadata read_value",
        "",
        "true",
        "false",
    ),
}
_RECORDED = {
    "root": "/",
    "methods": ("GET", "HEAD", "PUT", "DELETE"),
    "update_replaces_all": True,
    "ignores_range": True,
    "content_range": "ignored",
    "ignores_partial": True,
    "malformed_json_status": 500,
    "ignores_fields": True,
    "hashes": (),
    "enforces_retention": False,
    "wrong_slash_status": None,
    "arbitrary_order": True,
}

MODES = {
    "1.1": Quirks(),
    "2.0": Quirks(root="/cdmi/2.0.0/", versions=(), methods=("GET", "PUT", "PATCH", "DELETE")),
    # These two are held against recorded exchanges.
    "cdmi-proxy": Quirks(
        **_RECORDED,
        versions=("1.0.1",),
        unsupported_gets_html=True,
        unversioned_capabilities_status=404,
        capabilities=_PROXY_CAPABILITIES,
        slashless_capabilities="same",
        other_method_status=500,
        plain_put_wipes_metadata=True,
        plain_put_keeps_encoding=True,
        refuses_chunked=True,
        last_modified=True,
        multipart="unsupported",
        copy_and_move="empty",
        sparse_json=True,
        standard_ids=False,
        missing_parent_status=403,
        reserved_prefix=None,
        refuses_recursive_delete=True,
        encoded_children=True,
        childrenrange_too_high=True,
        new_children_are_a_dict=True,
    ),
    "snia": Quirks(
        **_RECORDED,
        auth=None,
        versions=("1.0.2",),
        ignores_version=True,
        volunteers_version=True,
        capabilities=_SNIA_CAPABILITIES,
        slashless_capabilities="system",
        values_as_text=True,
        keeps_old_value=True,
        chunks_replies=True,
        multipart="stored raw",
        copy_and_move="refused",
        refuses_encoding_field=True,
        json_read_is_raw=True,
        echoes_value=True,
        times="never",
        refuses_nested_metadata=True,
        id_bytes=24,
        by_id_status=500,
        plain_container_put_makes_object=True,
        recreating_status=201,
        missing_parent_status=400,
        reserved_prefix="cdmi",
        refuses_but_stores=" %",
        reason_in_etag=True,
        delete_always_200=True,
        hides_dot_files=True,
        empty_childrenrange=None,
    ),
    # The rest follow their makers' documents and source; none was seen running.
    "onedata": Quirks(
        auth="token",
        spaces=("space",),
        versions=("1.1.1", "1.1"),
        relative_capabilities_uri=True,
        writes_in_place=True,
        content_range="ignored on create",
        multipart="unsupported",
        version_header_means_json=True,
        empty_range="0--1",
        ranged_values_keep_encoding=True,
        times="whole seconds",
        hashes=(),
        enforces_retention=False,
        drops_system_metadata=True,
        refuses_hyphen_in_query=True,
        id_bytes=64,
        wrong_slash_status=302,
        most_children=1000,
    ),
    "storagegrid": Quirks(root="/CDMI/", versions=("1.0.2",), metadata_limits=(32, 4096, 32768)),
    "storagegrid-9": Quirks(
        root="/CDMI/", versions=("1.0.1",), no_containers=True, fixed_values=True
    ),
    "scality": Quirks(root="/", versions=("1.0.1",), json_value_limit=1 << 20),
    "indigo": Quirks(root="/", versions=("1.1.1",), no_values=True),
    "swift-middleware": Quirks(
        root="/cdmi/AUTH_test/", auth="token", versions=("1.0.1",), id_bytes=0, by_id_status=404
    ),
}
