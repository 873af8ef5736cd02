// Checks an inclusion proof from the manual's description alone: node check_proof.js PROOF KEYS
const assert = require("assert");
const crypto = require("crypto");
const fs = require("fs");

const [proof, keys] = process.argv.slice(2).map((path) => JSON.parse(fs.readFileSync(path)));
const hex = (text) => Buffer.from(text, "hex");
const sha256 = (...parts) =>
  parts.reduce((hash, part) => hash.update(part), crypto.createHash("sha256")).digest();

function canonical(value) {
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map(canonical)}]`;
  const member = (name) => `${JSON.stringify(name)}:${canonical(value[name])}`;
  return `{${Object.keys(value).sort().map(member)}}`;
}

const [header, payload, signature] = proof.checkpoint.split(".");
const decoded = (part) => Buffer.from(part, "base64url");
const key = keys.keys.find((own) => own.kid === JSON.parse(decoded(header)).kid);
const signer = crypto.createPublicKey({ key, format: "jwk" });
assert(crypto.verify(null, Buffer.from(`${header}.${payload}`), signer, decoded(signature)));
const checkpoint = JSON.parse(decoded(payload));

const digest = (statement) => sha256(canonical(statement)).toString("hex");
assert.equal(proof.finish.start, digest(proof.start));

let node = sha256(hex("00"), canonical(["finish", proof.start.id, digest(proof.finish)]));
let [position, last] = [proof.position, checkpoint.size - 1];
for (const sibling of proof.path.map(hex)) {
  while (position === last && position % 2 === 0) [position, last] = [position >> 1, last >> 1];
  node = position % 2 ? sha256(hex("01"), sibling, node) : sha256(hex("01"), node, sibling);
  [position, last] = [position >> 1, last >> 1];
}
assert.equal(node.toString("hex"), checkpoint.root);

const escaped = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
const user = JSON.stringify([proof.user.id]).replace(/[^ -~]/g, escaped);
const commitment = crypto.createHmac("sha256", hex(proof.user.salt)).update(user).digest("hex");
assert.equal(commitment, proof.start.user_commitment);
console.log(proof.user.id);
