"""A LangChain retriever under a real instrumentation. It runs in an environment of its own.

The exporter takes its address from the environment. Each search's trace id and ids are printed.
"""

import json
import sys
from importlib import import_module

from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.vectorstores import InMemoryVectorStore
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

provider = TracerProvider()
provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
import_module(sys.argv[1]).LangChainInstrumentor().instrument(tracer_provider=provider)

store = InMemoryVectorStore(DeterministicFakeEmbedding(size=8))
store.add_texts([f"text {n}" for n in range(30)], ids=[f"site{n % 3}/{n}" for n in range(30)])
for question in ("why", "how", "when"):
    with provider.get_tracer("application").start_as_current_span("request") as span:
        found = store.as_retriever(search_kwargs={"k": 4}).invoke(question)
    trace_id = f"{span.get_span_context().trace_id:032x}"
    print(json.dumps({"id": trace_id, "ranking": [each.id for each in found]}))
provider.shutdown()
