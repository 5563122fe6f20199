"""D-Bus: the connection, the service and its client. The only user of dbus-next."""

import typing

# dbus-next imports this, which Python 3.15 has dropped, to mark decorators that we do not use.
vars(typing).setdefault("no_type_check_decorator", lambda decorator: decorator)

NAME = "org.handlerd.Handler1"  # of the service and of its interface
PATH = "/org/handlerd/Handler1"
ERROR_PREFIX = f"{NAME}.Error."
PROPERTIES = "org.freedesktop.DBus.Properties"
