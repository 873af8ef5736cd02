// Talk to a gateway as Node programs do, and print what came of it as JSON.
const OpenAI = require("openai");
const { createOpenAI } = require("@ai-sdk/openai");
const { generateText, streamText } = require("ai");

const [baseURL, apiKey, model] = process.argv.slice(2);
const asked = [{ role: "user", content: "Hi" }];

async function main() {
  const openai = new OpenAI({ baseURL, apiKey, maxRetries: 0 });
  const request = { model, user: "node", messages: asked };
  const whole = await openai.chat.completions.create(request);
  const streamed = await openai.chat.completions.stream(request).finalChatCompletion();
  const response = await openai.responses.stream({ model, input: "Hi" }).finalResponse();

  const vercel = { model: createOpenAI({ baseURL, apiKey })(model), maxRetries: 0 };
  const first = await generateText({ ...vercel, messages: asked });
  const messages = [...asked, ...first.response.messages, ...asked];
  const byDefault = await generateText({ ...vercel, messages }).then(
    (second) => second.text,
    (error) => error.message,
  );
  const providerOptions = { openai: { store: false } };
  const unstored = await streamText({ ...vercel, messages, providerOptions }).text;

  const texts = [whole, streamed].map((reply) => reply.choices[0].message.content);
  texts.push(response.output[0].content[0].text, first.text, unstored);
  console.log(JSON.stringify({ texts, byDefault, recordId: whole.provenance.record_id }));
}

main();
