// Drives NiiVue with the maps that viewer.py packed. Text enters the page only as text.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("viewer-data").textContent);
const TYPES = { uint8: Uint8Array, int16: Int16Array, uint16: Uint16Array, uint32: Uint32Array };
// NiiVue's azimuth and elevation, by where the eye is.
const VIEWS = {
  left: [90, 0], right: [270, 0], dorsal: [0, 90], ventral: [180, -90],
  anterior: [180, 0], posterior: [0, 0],
};
const UNCOLOURED = [190, 190, 190];
// Lit from the eye, so that what faces it has the colour of the bar.
const SHADER = `#version 300 es
precision highp float;
in vec4 vClr;
in vec3 vN;
out vec4 color;
void main() { color = vec4(vClr.rgb * (0.4 + 0.6 * abs(normalize(vN).z)), 1.0); }`;
const unpacked = new Map();
let viewer;
let painters = []; // one for each part on show; it colours the part and counts its points

function array(key) {
  if (!unpacked.has(key)) {
    const [type, text] = data.arrays[key];
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    unpacked.set(key, new Response(stream).arrayBuffer().then((all) => new TYPES[type](all)));
  }
  return unpacked.get(key);
}

const current = () => data.maps[$("map").value];
const turn = () => viewer.setRenderAzimuthElevation(...VIEWS[$("view").value]);
const number = (value) => String(Number(value.toPrecision(3))).replace("-", "−");

function offer(id, options, preferred) {
  $(id).replaceChildren(...options.map(([value, text]) => new Option(text ?? value, value)));
  if (options.some(([value]) => String(value) === String(preferred))) $(id).value = preferred;
  $(id).parentElement.hidden = options.length < 2;
}

function colour(value, top) {
  const ramp = value < 0 ? data.cool : data.warm;
  return ramp[Math.round(Math.min(Math.abs(value) / top, 1) * (ramp.length - 1))];
}

// Calls `show(point, statistic)` wherever both thresholds are met.
async function passing(map, part, show) {
  const [stat, rank] = await Promise.all([array(part.stat), array(part.rank)]);
  const least = Number($("threshold").value);
  const needed = Number($("level").value);
  const counts = { shown: 0, tested: 0 };
  for (let i = 0; i < stat.length; i++) {
    if (rank[i]) counts.tested++;
    if (rank[i] >= needed && Math.abs(stat[i] * map.step) >= least) {
      show(i, stat[i] * map.step);
      counts.shown++;
    }
  }
  return counts;
}

async function addSurface(map, name) {
  const part = map.parts[name];
  const shape = map.surfaces[$("surface").value][name];
  const [steps, faces, grey] = await Promise.all([shape.vertices, part.faces, shape.grey].map(array));
  const colours = new Uint8Array(4 * grey.length).fill(255); // NiiVue takes alpha 0 for fibres
  const vertices = Float32Array.from(steps, (step) => step / 200);
  const mesh = new niivue.NVMesh(vertices, Uint32Array.from(faces), name, colours, 1, true, viewer.gl);
  viewer.addMesh(mesh);
  viewer.setMeshShader(mesh.id, "morpho");
  return async () => {
    grey.forEach((shade, i) => colours.fill(shade, 4 * i, 4 * i + 3));
    const counts = await passing(map, part, (i, value) => colours.set(colour(value, map.top), 4 * i));
    mesh.rgba255 = colours;
    mesh.updateMesh(viewer.gl);
    return counts;
  };
}

// One volume of bytes holds both layers: 1 to 127 are the mean's greys, the rest the statistic.
async function addVolume(map) {
  const file = await array(map.underlay);
  const volume = await niivue.NVImage.new(file.slice().buffer, "map.nii");
  const mean = volume.img.slice();
  const greys = Array.from({ length: 127 }, (_, i) => Array(3).fill(Math.round(225 - 0.8 * i)));
  const table = [[255, 255, 255], ...greys, ...data.warm, ...data.cool];
  const [R, G, B] = [0, 1, 2].map((channel) => table.map((each) => each[channel]));
  const A = table.map((_, i) => (i ? (i < 128 ? 6 : 255) : 0));
  viewer.addColormap("morpho", { R, G, B, A, I: table.map((_, i) => i) });
  volume.colormap = "morpho";
  Object.assign(volume, { cal_min: 0, cal_max: 255 });
  viewer.addVolume(volume);
  viewer.scene.crosshairPos = viewer.mm2frac(map.peak);
  return async () => {
    mean.forEach((shade, i) => { volume.img[i] = shade && Math.max(shade >> 1, 1); });
    const counts = await passing(map, map.parts.volume, (i, value) => {
      volume.img[i] = (value < 0 ? 192 : 128) + Math.round((63 * Math.abs(value)) / map.top);
    });
    viewer.updateGLVolume();
    return counts;
  };
}

async function chooseMap() {
  const map = current();
  const parts = Object.keys(map.parts);
  const any = (await Promise.all(parts.map((name) => array(map.parts[name].rank))))
    .some((rank) => rank.some((each) => each >= 2 + data.levels.indexOf(data.level)));
  const levels = data.levels.map((level, i) => [i + 2, `${map.p} ≤ ${level}`]);
  offer("level", [[1, "every tested point"], ...levels], any ? 2 + data.levels.indexOf(data.level) : 1);
  offer("surface", Object.keys(map.surfaces ?? {}).sort().map((name) => [name]), $("surface").value);
  offer("part", [["", "both"], ...(parts.length > 1 ? parts.map((name) => [name]) : [])], $("part").value);
  Object.assign($("threshold"), { max: map.top, step: map.top / 200, value: 0 });
  $("threshold-name").textContent = `${map.signed ? `|${map.statistic}|` : map.statistic} at least`;
  $("direction").textContent = map.direction;
  const ticks = [map.signed ? number(-map.top) : "0", map.statistic, number(map.top)];
  $("ticks").replaceChildren(...ticks.map((text) => Object.assign(document.createElement("span"), { textContent: text })));
  $("view").value = map.view;
  turn();
  await build();
}

async function build() {
  const map = current();
  for (const mesh of [...viewer.meshes]) viewer.removeMesh(mesh);
  for (const volume of [...viewer.volumes]) viewer.removeVolume(volume);
  viewer.opts.isOrientCube = !map.surfaces?.sphere;
  viewer.volScaleMultiplier = map.surfaces ? 1.15 : 1.2;
  viewer.setSliceType(map.surfaces ? viewer.sliceTypeRender : viewer.sliceTypeMultiplanar);
  painters = [];
  for (const name of $("part").value ? [$("part").value] : Object.keys(map.parts)) {
    painters.push(await (map.surfaces ? addSurface(map, name) : addVolume(map)));
  }
  await paint();
}

async function paint() {
  const map = current();
  const least = Number($("threshold").value);
  const counts = await Promise.all(painters.map((painter) => painter()));
  const total = (name) => counts.reduce((sum, each) => sum + each[name], 0).toLocaleString("en");
  const stops = Array.from({ length: 201 }, (_, i) => {
    const value = map.top * (map.signed ? i / 100 - 1 : i / 200);
    return `rgb(${Math.abs(value) < least ? UNCOLOURED : colour(value, map.top)})`;
  });
  $("ramp").style.background = `linear-gradient(to right, ${stops})`;
  $("threshold-value").textContent = number(least);
  viewer.drawScene();
  const help = map.surfaces ? "Drag to rotate; scroll to zoom." : "Click to move the slices; drag the solid view to rotate it.";
  $("viewer-status").textContent = `${total("shown")} of ${total("tested")} points are coloured. ${help}`;
}

// Changes run one after another, and of several that wait for the same control, only one.
let queue = Promise.resolve();
function on(id, event, action) {
  let waiting = false;
  $(id).addEventListener(event, () => {
    if (waiting) return;
    waiting = true;
    queue = queue.then(() => { waiting = false; return action(); }).catch(console.error);
  });
}

async function start() {
  if (!document.createElement("canvas").getContext("webgl2")) {
    $("viewer-body").hidden = true;
    return;
  }
  viewer = new niivue.Niivue({
    backColor: [1, 1, 1, 1], fontColor: [0.2, 0.2, 0.2, 1], crosshairColor: [0, 0, 0, 0.5],
    crosshairWidth: 0.3, show3Dcrosshair: false, dragAndDropEnabled: false, loadingText: "",
    isNearestInterpolation: true, isSliceMM: true, dragMode: niivue.DRAG_MODE.none,
    multiplanarShowRender: niivue.SHOW_RENDER.ALWAYS, logLevel: "error",
  });
  await viewer.attachToCanvas($("brain"));
  viewer.setCustomMeshShader(SHADER, "morpho");
  offer("map", data.maps.map((map, i) => [i, map.name]));
  $("map").parentElement.hidden = false;
  offer("view", Object.keys(VIEWS).map((name) => [name]));
  viewer.onAzimuthElevationChange = (azimuth, elevation) => {
    const named = VIEWS[$("view").value] ?? [];
    if (azimuth !== named[0] || elevation !== named[1]) $("view").value = "";
  };
  await chooseMap();
  on("map", "change", chooseMap);
  on("surface", "change", build);
  on("part", "change", build);
  on("level", "change", paint);
  on("threshold", "input", paint);
  $("view").addEventListener("change", turn);
}

await start();
