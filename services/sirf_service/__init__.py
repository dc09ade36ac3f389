"""What every service shares: accounts, logins, TLS, limits, an access log and a clean stop.

A service is an ASGI application and a click command. The command takes its options from
``options.serving_options``, and hands the application to ``serving.serve``. docs/services.md is
the guide.
"""
