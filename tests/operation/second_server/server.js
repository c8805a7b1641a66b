// A control system's tags on node-opcua, on the loopback address only.
//
//   node server.js FOLDER '{"setpoints": {...}, "readings": {...}}'
//
// It prints a line of JSON when it listens, and one with the setpoints at each heartbeat. Each line
// on standard input has the next sample's readings. It ends when standard input does.

const os = require("node:os");
const path = require("node:path");
const readline = require("node:readline");

// The library looks up this computer's name as it loads, which could ask a name server.
const HOST = "127.0.0.1";
os.hostname = () => HOST;
const opcua = require("node-opcua");

const [folder, given] = [process.argv[2], JSON.parse(process.argv[3])];
const say = (message) => console.log(`JSON ${JSON.stringify(message)}`);
const certificates = (name) =>
  new opcua.OPCUACertificateManager({
    rootFolder: path.join(folder, name),
    automaticallyAcceptUnknownCertificate: true,
  });

async function main() {
  const server = new opcua.OPCUAServer({
    host: HOST,
    hostname: HOST,
    port: given.port,
    registerServerMethod: opcua.RegisterServerMethod.HIDDEN, // No discovery server, no multicast.
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
    securityModes: [opcua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [opcua.SecurityPolicy.Basic256Sha256],
    allowAnonymous: false,
    userManager: {
      isValidUser: (user, password) => user === "ann" && password === process.env.PLANT_PASSWORD,
    },
    serverCapabilities: { operationLimits: { maxNodesPerRead: 3, maxNodesPerWrite: 1 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace.registerNamespace("urn:second");
  const nodes = {};
  const set = (name, dataType, value) => nodes[name].setValueFromSource({ dataType, value });
  const add = (name, dataType, value, accessLevel) => {
    const access = { accessLevel, userAccessLevel: accessLevel };
    nodes[name] = space.addVariable({ nodeId: `s=${name}`, browseName: name, dataType, ...access });
    set(name, dataType, value);
  };
  const [read, write] = ["CurrentRead", "CurrentRead | CurrentWrite"];
  for (const [name, value] of Object.entries(given.setpoints)) add(name, "Double", value, write);
  for (const [name, value] of Object.entries(given.readings)) add(name, "Double", value, read);
  add("heartbeat", "Int16", 0, write);
  add("sample", "UInt32", 0, read);

  const valueOf = (name) => nodes[name].readValue().value.value;
  nodes.heartbeat.on("value_changed", () =>
    say(Object.fromEntries(Object.keys(given.setpoints).map((name) => [name, valueOf(name)]))),
  );
  await server.start();
  say({ certificate: server.certificateFile });
  for await (const line of readline.createInterface({ input: process.stdin })) {
    for (const [name, value] of Object.entries(JSON.parse(line))) set(name, "Double", value);
    set("sample", "UInt32", valueOf("sample") + 1);
  }
  process.exit(0);
}

main();
