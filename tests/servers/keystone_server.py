"""The settings of a real Keystone in the test cluster, and the accounts in it."""

import requests

ADMIN = "administrator's secret"
USER, PASSWORD, PROJECT, REGION = "archivist", "open sesame", "vault", "North"
GUEST = "guest"
"""A user with the same password, and no role in the project that would give access to Swift."""


def write_config(root):
    (root / "etc/keystone.conf").write_text(f"""
[database]
connection = sqlite:///{root}/keystone.db
[cache]
# It is one process, so it needs no memcached to forget what has been revoked.
enabled = true
backend = oslo_cache.dict
[identity]
password_hash_rounds = 4
[fernet_tokens]
key_repository = {root}/fernet
[fernet_receipts]
key_repository = {root}/fernet
[credential]
key_repository = {root}/credential
""")


def filters(port):
    """Return what Swift's proxy needs to take Keystone's tokens."""
    url = f"http://127.0.0.1:{port}/v3"
    authtoken = {
        "paste.filter_factory": "keystonemiddleware.auth_token:filter_factory",
        "www_authenticate_uri": url,
        "auth_url": url,
        "auth_type": "password",
        "username": "admin",
        "password": ADMIN,
        "project_name": "admin",
        "user_domain_id": "default",
        "project_domain_id": "default",
        "delay_auth_decision": True,
        "interface": "public",
        "service_type": "object-store",
        "token_cache_time": 300,
    }
    roles = {"reseller_prefix": "KEY", "operator_roles": "admin, member"}
    return {"authtoken": authtoken, "keystoneauth": roles}


class Keystone:
    """Enters the users, their project and Swift's address in a Keystone that has just started."""

    def __init__(self, port, swift_url):
        self.url = f"http://127.0.0.1:{port}"
        self.env = {
            "OS_AUTH_URL": self.url,
            "OS_USERNAME": USER,
            "OS_PASSWORD": PASSWORD,
            "OS_PROJECT_NAME": PROJECT,
        }
        self._http = requests.Session()
        self._http.trust_env = False
        admin = self.token("admin", ADMIN, "admin")
        self.project = self._make(admin, "project", name=PROJECT, domain_id="default")["id"]
        self.users = {}
        for name, role in ((USER, "member"), (GUEST, "reader")):
            self.users[name] = self._make(admin, "user", name=name, password=PASSWORD)["id"]
            (found,) = self._ask("GET", f"roles?name={role}", admin).json()["roles"]
            grant = f"projects/{self.project}/users/{self.users[name]}/roles/{found['id']}"
            self._ask("PUT", grant, admin)
        service = self._make(admin, "service", type="object-store", name="swift")["id"]
        for interface, account in (("public", "KEY_%(project_id)s"), ("internal", "KEY_no")):
            where = {"interface": interface, "region_id": REGION, "service_id": service}
            self._make(admin, "endpoint", url=f"{swift_url}/v1/{account}", **where)
        self.storage_url = f"{swift_url}/v1/KEY_{self.project}"

    def token(self, user=USER, password=PASSWORD, project=PROJECT):
        domain = {"domain": {"id": "default"}}
        login = {"user": {"name": user, "password": password, **domain}}
        auth = {
            "identity": {"methods": ["password"], "password": login},
            "scope": {"project": {"name": project, **domain}},
        }
        return self._ask("POST", "auth/tokens", json={"auth": auth}).headers["X-Subject-Token"]

    def application_credential(self, name, **fields):
        """Return the variables for a new one."""
        above = f"users/{self.users[USER]}/"
        made = self._make(self.token(), "application_credential", above, name=name, **fields)
        return {f"OS_APPLICATION_CREDENTIAL_{n.upper()}": made[n] for n in ("id", "secret")}

    def _make(self, token, kind, above="", **fields):
        return self._ask("POST", f"{above}{kind}s", token, json={kind: fields}).json()[kind]

    def _ask(self, method, path, token=None, **options):
        headers = {"X-Auth-Token": token} if token else {}
        url = f"{self.url}/v3/{path}"
        reply = self._http.request(method, url, headers=headers, timeout=60, **options)
        assert reply.ok, reply.text
        return reply
