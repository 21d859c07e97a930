import base64

from standardwebhooks import Webhook

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()


def verified(call):
    return Webhook(SECRET).verify(call.body, call.headers)
