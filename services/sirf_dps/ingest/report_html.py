"""The summary of an ingest that a person reads."""

from __future__ import annotations

import jinja2

from sirf_dps.ingest.findings import Findings
from sirf_dps.text import readable

_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{{ verdict }}: {{ found.transfer }}</title>
<style>
body { font-family: sans-serif; margin: 2em; }
table { border-collapse: collapse; }
th, td { border: 1px solid #bbb; padding: .3em .6em; text-align: left; vertical-align: top; }
td, li { overflow-wrap: anywhere; }
.wrong { background: #fdd; }
</style>
</head>
<body>
<h1>{{ verdict }}: {{ found.transfer }}</h1>
<table>
{% for label, value in facts if value %}
<tr><th>{{ label }}</th><td>{{ value }}</td></tr>
{% endfor %}
</table>
{% if found.skipped %}
<h2>Checks that did not run</h2>
<ul>
{% for step, why in found.skipped.items() %}
<li>{{ step.detail }}: {{ why }}</li>
{% endfor %}
</ul>
{% endif %}
<h2>Steps</h2>
<table>
<tr><th>Time</th><th>Step</th><th>File</th><th>Result</th><th>Notes</th></tr>
{% for event in found.events %}
<tr{% if not event.passed %} class="wrong"{% endif %}><td>{{ event.time }}</td>
<td>{{ event.step.detail }}</td><td>{{ event.path or "" }}</td><td>{{ event.outcome }}</td>
<td>{% for note in event.notes %}<div>{{ note }}</div>{% endfor %}</td></tr>
{% endfor %}
</table>
{% if found.objects %}
<h2>Digital objects</h2>
<ul>
{% for path in found.objects %}
<li>{{ path }}</li>
{% endfor %}
</ul>
{% endif %}
</body>
</html>
"""
_TEMPLATE = jinja2.Environment(
    autoescape=True,
    trim_blocks=True,
    keep_trailing_newline=True,
    undefined=jinja2.StrictUndefined,
    finalize=lambda value: readable(str(value), 8000),
).from_string(_PAGE)


def html(findings: Findings) -> bytes:
    facts = [
        ("User", findings.user),
        ("Transfer", findings.transfer_id),
        ("OBJID", findings.objid),
        ("Contract", findings.contract),
        ("AIP", findings.aip_id),
    ]
    verdict = "Accepted" if findings.aip_id else "Rejected"
    return _TEMPLATE.render(found=findings, facts=facts, verdict=verdict).encode()
