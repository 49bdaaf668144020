"""A throw-away authority, and certificates for a server and a client on loopback."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def write_certificates(folder):
    """Write the authorities ca.pem and stranger.pem, and server.pem and client.pem with keys."""
    authority = _issue(folder, "ca")
    _issue(folder, "stranger")
    for name in ("server", "client"):
        _issue(folder, name, authority)


def _issue(folder, name, authority=None):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signer = authority or (subject, key)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    is_authority = authority is None
    for extension, critical in [
        (x509.BasicConstraints(ca=is_authority, path_length=None), True),
        (x509.KeyUsage(True, False, False, False, False, is_authority, False, False, False), True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
        (x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False),
    ]:
        builder = builder.add_extension(extension, critical)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    public = builder.sign(signer, hashes.SHA256()).public_bytes(pem)
    (folder / f"{name}.pem").write_bytes(public if is_authority else private + public)
    return subject, key
