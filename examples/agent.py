"""Give an agent's records their user, tenant and run. Run: python examples/agent.py"""

from dataclasses import dataclass

from langchain.agents import create_agent

from bimark_provenance import ChatBiMark, Provenance, ProvenanceMiddleware


@dataclass
class Context:
    user_id: str
    tenant: str


# The demo model's chat template has no tools. With one that has, pass them to create_agent.
llm = ChatBiMark(
    model="demo", temperature=1.2, min_tokens=90, max_tokens=90, on_missing_user="refuse"
)
agent = create_agent(llm, middleware=[ProvenanceMiddleware()], context_schema=Context)

question = {"messages": [("user", "Write a story about a lost map.")]}
state = agent.invoke(question, context=Context(user_id="alice", tenant="acme"))
text = state["messages"][-1].text
print(text)

acme = Provenance.open(tenant="acme")
run = acme.records(group_id=state["bimark_group_id"])
result = acme.audit(text)
print(f"{result.verdict}: {result.matches[0].record.user_id}, in a run of {len(run)} record(s)")
