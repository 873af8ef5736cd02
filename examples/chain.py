"""Mark a chain's output, then trace it. Run: python examples/chain.py"""

from langchain_core.output_parsers import StrOutputParser
from langchain_core.prompts import ChatPromptTemplate

from bimark_provenance import ChatBiMark, Provenance

# Left alone, so small a model sometimes stops too soon to be traced.
llm = ChatBiMark(model="demo", temperature=1.2, min_tokens=90, max_tokens=90)
chain = ChatPromptTemplate.from_template("Write a story about {topic}.") | llm | StrOutputParser()

text = chain.invoke({"topic": "the tide"}, config={"metadata": {"user_id": "alice"}})
print(text)

result = Provenance.open().audit(text)
for match in result.matches:
    print(f"{result.verdict}: {match.record.user_id}, bound {match.false_match_bound}")
