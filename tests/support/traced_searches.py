"""Nested retrievers of LangChain or LlamaIndex. It runs in an environment of its own.

The exporters take their addresses from the environment. Each search is a trace, whose id is printed
with the rankings that the application got. An evaluation gives each answer 4 points.
"""

import asyncio
import json
import sys
import zlib

from opentelemetry.exporter.otlp.proto.http._log_exporter import OTLPLogExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk._logs import LoggerProvider
from opentelemetry.sdk._logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SimpleSpanProcessor

TEXTS = {f"site{n % 3}/{n}": f"text {n}" for n in range(30)}


def langchain_searches(provider):
    from langchain_classic.retrievers import ContextualCompressionRetriever, EnsembleRetriever
    from langchain_core.documents import BaseDocumentCompressor
    from langchain_core.embeddings import DeterministicFakeEmbedding
    from langchain_core.retrievers import BaseRetriever
    from langchain_core.runnables import RunnableLambda
    from langchain_core.vectorstores import InMemoryVectorStore
    from openinference.instrumentation.langchain import LangChainInstrumentor

    LangChainInstrumentor().instrument(tracer_provider=provider)
    store = InMemoryVectorStore(DeterministicFakeEmbedding(size=8))
    store.add_texts(list(TEXTS.values()), ids=list(TEXTS))
    wide, narrow = (store.as_retriever(search_kwargs={"k": k}) for k in (8, 3))

    class LastThree(BaseDocumentCompressor):
        def compress_documents(self, documents, query, callbacks=None):
            return documents[:-4:-1]

    class Rewriting(BaseRetriever):
        """Has a chain's span between its own and the inner retriever's."""

        def _get_relevant_documents(self, query, *, run_manager):
            chain = RunnableLambda(str.upper) | wide
            return chain.invoke(query, {"callbacks": run_manager.get_child()})[2:5]

    compressing = ContextualCompressionRetriever(base_compressor=LastThree(), base_retriever=wide)
    ensemble = EnsembleRetriever(retrievers=[compressing, narrow])
    return lambda document: document.id, {
        "compression": lambda: [compressing.invoke("why")],
        "async": lambda: [asyncio.run(compressing.ainvoke("how"))],
        "ensemble": lambda: [ensemble.invoke("who")],
        "chain": lambda: [Rewriting().invoke("when")],
        "siblings": lambda: [compressing.invoke("what"), narrow.invoke("where")],
    }


def llama_index_searches(provider):
    from llama_index.core import Settings, VectorStoreIndex
    from llama_index.core.embeddings import MockEmbedding
    from llama_index.core.llms import MockLLM
    from llama_index.core.query_engine import RetrieverQueryEngine
    from llama_index.core.retrievers import BaseRetriever, QueryFusionRetriever
    from llama_index.core.schema import TextNode
    from openinference.instrumentation.llama_index import LlamaIndexInstrumentor

    class Hashing(MockEmbedding):
        def _get_text_embedding(self, text):
            return [zlib.crc32(f"{n} {text}".encode()) % 97 - 48.0 for n in range(8)]

        _get_query_embedding = _get_text_embedding

    # The default tokenizer and splitter would fetch their data.
    Settings.llm, Settings.embed_model, Settings.tokenizer = MockLLM(), Hashing(8), str.split
    Settings.transformations = []
    index = VectorStoreIndex([TextNode(id_=name, text=text) for name, text in TEXTS.items()])
    LlamaIndexInstrumentor().instrument(tracer_provider=provider)
    wide, narrow = (index.as_retriever(similarity_top_k=k) for k in (8, 3))
    engine = RetrieverQueryEngine.from_args(wide, response_mode="no_text")

    class LastThree(BaseRetriever):
        def _retrieve(self, query_bundle):
            return wide.retrieve(query_bundle)[:-4:-1]

        async def _aretrieve(self, query_bundle):
            return (await wide.aretrieve(query_bundle))[:-4:-1]

    class Asking(BaseRetriever):
        """Has a query engine's spans between its own and the inner retriever's."""

        def _retrieve(self, query_bundle):
            return engine.query(query_bundle).source_nodes[2:5]

    fusion = QueryFusionRetriever([LastThree(), narrow], num_queries=1, similarity_top_k=4)
    return lambda node: node.node_id, {
        "plain": lambda: [narrow.retrieve("why")],
        "async": lambda: [asyncio.run(narrow.aretrieve("why"))],
        "wrapped": lambda: [LastThree().retrieve("how")],
        "wrapped async": lambda: [asyncio.run(LastThree().aretrieve("how"))],
        "fusion": lambda: [fusion.retrieve("who")],
        "engine": lambda: [engine.query("which").source_nodes],
        "wrapped engine": lambda: [Asking().retrieve("when")],
        "siblings": lambda: [LastThree().retrieve("what"), narrow.retrieve("where")],
    }


def main(library, processor):
    provider, logs = TracerProvider(), LoggerProvider()
    processors = {"batch": BatchSpanProcessor, "simple": SimpleSpanProcessor}
    provider.add_span_processor(processors[processor](OTLPSpanExporter()))
    logs.add_log_record_processor(BatchLogRecordProcessor(OTLPLogExporter()))
    libraries = {"langchain": langchain_searches, "llama_index": llama_index_searches}
    id_of, searches = libraries[library](provider)
    for name, search in searches.items():
        with provider.get_tracer("application").start_as_current_span(name) as span:
            rankings = [list(map(id_of, found)) for found in search()]
            logs.get_logger("judge").emit(
                event_name="gen_ai.evaluation.result",
                attributes={
                    "gen_ai.evaluation.name": "helpful",
                    "gen_ai.evaluation.score.value": 4,
                },
            )
        print(json.dumps({"id": f"{span.get_span_context().trace_id:032x}", "rankings": rankings}))
    provider.shutdown()
    logs.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
