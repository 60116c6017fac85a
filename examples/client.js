// A client of `nbart serve` in JavaScript. It needs only ZeroMQ and control.proto.
//
//   npm install --prefix examples
//   node examples/client.js lab/state/p0 produce job7 result.txt
//   node examples/client.js lab/state/c0 consume job7 copy.txt '{"consumers": ["c0"]}'
//   node examples/client.js lab/state/observer observe job7
//
// The first argument is a served node's state folder. The last may override the cluster's terms.

const { randomUUID } = require("node:crypto");
const { readFileSync } = require("node:fs");
const path = require("node:path");
const protobuf = require("protobufjs");
const zmq = require("zeromq");

const contract = protobuf.loadSync(path.join(__dirname, "../proto/nbart/v1/control.proto"));
const Request = contract.lookupType("nbart.control.v1.Request");
const Answer = contract.lookupType("nbart.control.v1.Answer");
const WAIT_S = 2;

// Gives how the role stands once it has ended. Until then it sends the same bytes again and
// again, which is always safe, and so it waits through a restart of the service too.
async function play(folder, action) {
  const fields = { id: randomUUID(), until: "UNTIL_ENDED", waitS: WAIT_S, ...action };
  const request = Request.encode(Request.fromObject(fields)).finish();
  for (;;) {
    const socket = new zmq.Request({ linger: 0, receiveTimeout: 2000 * WAIT_S });
    try {
      socket.connect(readFileSync(path.join(folder, ".service/endpoint"), "utf8").trim());
      await socket.send(request);
      const { refused, standing } = Answer.decode((await socket.receive())[0]);
      if (refused) throw new Error(refused.message);
      if (standing.ended) return standing;
      console.error(standing.progress.waiting || standing.progress.state);
    } catch (error) {
      if (error.code !== "EAGAIN") throw error;
      console.error("waiting for the service");
    } finally {
      socket.close();
    }
  }
}

async function main(folder, verb, transfer, ...rest) {
  const file = verb === "observe" ? null : Buffer.from(path.resolve(rest.shift()));
  const terms = { transfer, ...JSON.parse(rest[0] ?? "{}") };
  const bodies = { produce: { terms, path: file }, consume: { terms, output: file }, observe: { terms } };
  const { error, endError, verdict } = await play(folder, { [verb]: bodies[verb] });
  if (error ?? endError) throw new Error((error ?? endError).message);
  console.log("certified:", ...verdict.certifiedProducers, ...verdict.certifiedConsumers);
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
