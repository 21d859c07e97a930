"""A real backend: all-MiniLM-L6-v2 embeds the texts in `{"input": [...]}`, on one thread.

python -m loadgen.backends.embeddings PORT [SLOWER-BY]

The model is by the Sentence-Transformers project, and is fetched from the Hugging Face Hub.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

from loadgen.backends.core_share import slowed

_MODEL = "Xenova/all-MiniLM-L6-v2"
_MOST_TOKENS = 256


def main(port: str, slower_by: str = "1") -> None:
    tokenizer = Tokenizer.from_file(hf_hub_download(_MODEL, "tokenizer.json"))
    tokenizer.truncation = tokenizer.padding = None
    encode = tokenizer.compile().encode
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession(hf_hub_download(_MODEL, "onnx/model.onnx"), options)

    def embed(texts: list[str]) -> bytes:
        rows = [list(encode(text).ids)[:_MOST_TOKENS] for text in texts]
        longest = max(map(len, rows))
        ids = np.array([row + [0] * (longest - len(row)) for row in rows], np.int64)
        inputs = {"input_ids": ids, "attention_mask": np.sign(ids), "token_type_ids": 0 * ids}
        return bytes(model.run(None, inputs)[0].mean(axis=1).tobytes())

    class Handler(BaseHTTPRequestHandler):
        """Responds to a POST with the embeddings of the texts in its `input` field."""

        def do_POST(self) -> None:
            texts = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["input"]
            with slowed(float(slower_by)):
                vectors = embed(texts)
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(vectors)))
            self.end_headers()
            self.wfile.write(vectors)

    HTTPServer(("127.0.0.1", int(port)), Handler).serve_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
