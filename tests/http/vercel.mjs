// Drives a server with Vercel's AI SDK, and prints what it saw. It is run from the folder that has the packages.
import { createOpenAI } from "@ai-sdk/openai";
import { generateText, Output, streamText } from "ai";
import { z } from "zod";

const openai = createOpenAI({ baseURL: process.env.BASE_URL, apiKey: process.env.API_KEY });
const model = openai("clerk");
const seen = {};

async function streamed(options) {
  const result = streamText(options);
  for await (const part of result.fullStream) if (part.type === "error") throw part.error;
  return { text: await result.text, content: await result.content, response: await result.response };
}

// Each way of calling has a chat of its own: a tool call, an approval, a denial, and a question about it all.
for (const [name, call] of Object.entries({ plain: generateText, streamed })) {
  const messages = [];
  const send = async (message) => {
    messages.push(message);
    const result = await call({ model, messages });
    messages.push(...result.response.messages);
    return result;
  };
  const decide = ({ content }, approved) => {
    const { approvalId } = content.find((part) => part.type === "tool-approval-request");
    const decision = { type: "tool-approval-response", approvalId, approved, providerExecuted: true };
    return send({ role: "tool", content: [decision] });
  };
  const say = (content) => send({ role: "user", content });
  seen[name] = [
    await say("echo"),
    await decide(await say("echo_approved"), true),
    await decide(await say("echo_approved"), false),
    await say("count"),
  ].map((result) => result.text);
}

seen.chat = (await streamed({ model: openai.chat("clerk"), prompt: "echo" })).text;
const schema = z.object({ customer: z.string(), total: z.number() });
seen.typed = (await generateText({ model: openai("typed"), prompt: "invoice", output: Output.object({ schema }) })).output;
console.log(JSON.stringify(seen));
