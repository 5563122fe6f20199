"""D-Bus: the connection, the service and its client. The only user of dbus-next."""

NAME = "org.handlerd.Handler1"  # of the service and of its interface
PATH = "/org/handlerd/Handler1"
ERROR_PREFIX = f"{NAME}.Error."
PROPERTIES = "org.freedesktop.DBus.Properties"
