"""A real backend: all-MiniLM-L6-v2 embeds the texts in `{"input": [...]}`, in FastAPI's threads.

uvicorn loadgen.backends.embeddings:app

The model is by the Sentence-Transformers project, and is fetched from the Hugging Face Hub.
"""

from typing import Annotated

import numpy as np
import onnxruntime
from fastapi import Body, FastAPI, Response
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

_MODEL = "Xenova/all-MiniLM-L6-v2"
_MOST_TOKENS = 256

_tokenizer = Tokenizer.from_file(hf_hub_download(_MODEL, "tokenizer.json"))
_tokenizer.truncation = _tokenizer.padding = None
_encode = _tokenizer.compile().encode
_options = onnxruntime.SessionOptions()
_options.intra_op_num_threads = 1
_model = onnxruntime.InferenceSession(hf_hub_download(_MODEL, "onnx/model.onnx"), _options)

app = FastAPI()


@app.post("/embed")
def embed(texts: Annotated[list[str], Body(embed=True, alias="input")]) -> Response:
    rows = [list(_encode(text).ids)[:_MOST_TOKENS] for text in texts]
    longest = max(map(len, rows))
    ids = np.array([row + [0] * (longest - len(row)) for row in rows], np.int64)
    inputs = {"input_ids": ids, "attention_mask": np.sign(ids), "token_type_ids": 0 * ids}
    return Response(_model.run(None, inputs)[0].mean(axis=1).tobytes())
