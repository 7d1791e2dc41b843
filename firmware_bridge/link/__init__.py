"""The serial link: the port, the protocol and the client."""
