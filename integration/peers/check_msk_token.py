"""Exits with 0 if AWS's own signer makes the same request as the token holds, at the same instant.

Arguments: the token and the region. It prints the access key's id and the session token.
The secret key is taken to be "secret/" and that id.
"""

import base64
import sys
from urllib.parse import parse_qsl, urlsplit

from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
from botocore.credentials import CredentialProvider, Credentials
from freezegun import freeze_time


def request_in(token: str) -> dict[str, str]:
    url = urlsplit(base64.urlsafe_b64decode(token + "==").decode())
    return {**dict(parse_qsl(url.query)), "host": url.netloc, "User-Agent": "any"}


def main(token: str, region: str) -> None:
    request = request_in(token)
    key_id, session = request["X-Amz-Credential"].split("/")[0], request.get("X-Amz-Security-Token")
    provider = CredentialProvider()
    provider.load = lambda: Credentials(key_id, f"secret/{key_id}", session)
    with freeze_time(request["X-Amz-Date"]):
        expected, _ = MSKAuthTokenProvider.generate_auth_token_from_credentials_provider(region, provider)
    if request != request_in(expected):
        sys.exit(f"{request} is not {request_in(expected)}")
    print(key_id, session)


if __name__ == "__main__":
    main(*sys.argv[1:])
