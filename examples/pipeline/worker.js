// Answers each number with itself and its square: `node worker.js TASKS RESULTS [faulty]`.
// A faulty one gets every square wrong.

const zmq = require("zeromq");

async function main(tasksAt, resultsAt, faulty) {
  const tasks = new zmq.Pull();
  const results = new zmq.Push();
  tasks.connect(tasksAt);
  results.connect(resultsAt);
  for await (const [number] of tasks) {
    const square = BigInt(number.toString()) ** 2n + (faulty ? 1n : 0n);
    await results.send([number, square.toString()]);
  }
}

main(...process.argv.slice(2));
