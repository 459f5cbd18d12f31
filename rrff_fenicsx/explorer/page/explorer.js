// The page's state lives here. The server (scene.py) only answers questions about it.
(() => {
  const { computed, defineAsyncComponent, inject, nextTick, onMounted, reactive, ref, shallowRef, watch } = Vue;

  // Evenly spaced samples of viridis and inferno.
  const COLOURS = {
    value: ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"],
    deviation: ["#000004", "#210c4a", "#57106e", "#8a226a", "#bc3754", "#e45a31", "#f98e09", "#f9cb35", "#fcffa4"],
  };
  const WARP_FACTORS = [-1, 0, 1, 2, 3, 4, 5].flatMap((power) => [1, 2, 5].map((x) => x * 10 ** power));
  const NOTCHES = 200; // About one for each pixel of a slider.
  const PLAY_SECONDS = 5;
  const PLANE_MOUSE = [{ button: 1, action: "Pan" }, { button: 3, action: "Zoom", scrollEnabled: true }];

  // The bytes lie anywhere in a message, and a typed array must start on a multiple of four.
  const typed = (Type, bytes) => bytes && new Type(new Uint8Array(bytes).buffer);

  function format(x, digits = 4) {
    const isPlain = x === 0 || (Math.abs(x) >= 1e-3 && Math.abs(x) < 1e5);
    return isPlain ? String(Number(x.toPrecision(digits))) : x.toExponential(digits - 1);
  }

  // Enough digits to tell numbers apart that lie between low and high.
  function digitsFor(low, high, least) {
    const more = Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low));
    return least + (Number.isFinite(more) ? Math.min(Math.max(Math.round(more), 0), 10) : 0);
  }

  // Calls `ask` whenever it is told to, but one call at a time: moves made meanwhile become one.
  function oneAtATime(ask) {
    let isBusy = false, isWanted = false;
    return async () => {
      isWanted = true;
      if (isBusy) return;
      isBusy = true;
      while (isWanted) {
        isWanted = false;
        await ask();
      }
      isBusy = false;
    };
  }

  function camera(field, [x, y], aspect) {
    const origin = { focalPoint: [0, 0, 0], centerOfRotation: [0, 0, 0] };
    if (field.space_dim === 3) {
      const distance = 4 / Math.min(aspect, 1);
      const position = [0.45, -0.79, 0.42].map((c) => c * distance);
      return { ...origin, position, viewUp: [0, 0, 1], parallelProjection: false };
    }
    const parallelScale = 1.25 * Math.max(field.space_dim === 1 ? 0.5 : y, x / aspect);
    return { ...origin, position: [0, 0, 4], viewUp: [0, 1, 0], parallelProjection: true, parallelScale };
  }

  // A component of its own, so that a new frame does not wipe out what is being typed.
  const NumberBox = {
    props: ["text"],
    emits: ["enter"],
    template: `<input :value="text" size="9" @change="enter($event.target)">`,
    methods: {
      enter(box) {
        if (box.value.trim() !== "" && Number.isFinite(Number(box.value))) this.$emit("enter", Number(box.value));
        else box.value = this.text;
      },
    },
  };

  // Counts in notches. Vuetify's own steps are 0.1 for a key, whatever the range, or fixed decimals.
  const ControlSlider = {
    props: ["control", "modelValue"],
    emits: ["update:modelValue"],
    template: `<v-slider :name="control.name" :max="notches" :step="1" v-model="notch"></v-slider>`,
    setup(props, { emit }) {
      const { low, high, step, logarithmic } = props.control;
      const notches = step ? (high - low) / step : NOTCHES;
      const [scaled, unscaled] = logarithmic ? [Math.log, Math.exp] : [(x) => x, (x) => x];
      const first = scaled(low), width = (scaled(high) - first) / notches;
      const clamped = (x) => Math.min(Math.max(x, low), high);
      const notch = computed({
        get: () => Math.round((scaled(clamped(props.modelValue)) - first) / width),
        set: (n) => emit("update:modelValue", n === notches ? high : clamped(unscaled(first + n * width))),
      });
      return { notches, notch };
    },
  };

  // Gives the picture the colour bar's own colours. vtk.js's viridis has a red seam in its middle.
  const ColourMap = {
    props: ["colours"],
    setup(props) {
      const representation = inject("representation");
      function apply() {
        const RGBPoints = props.colours.flatMap((colour, i, all) => [
          i / (all.length - 1),
          ...colour.match(/\w\w/g).map((byte) => parseInt(byte, 16) / 255),
        ]);
        representation.lookupTable.applyColorMap({ ColorSpace: "RGB", RGBPoints });
        representation.updateColorDataRange();
      }
      onMounted(() => nextTick(apply)); // After the representation has set its own.
      watch(() => props.colours, apply);
      return () => null;
    },
  };

  function setup(model) {
    const trame = inject("trame");
    const values = reactive(model.controls.map((control) => control.start));
    const time = ref(model.times && model.times[0]);
    const view = reactive({
      field: 0, component: 0, deviation: false, warp: null, factor: WARP_FACTORS.indexOf(1),
      axis: null, share: 0.5, keepUpper: true, heldRange: null,
    });
    const frame = shallowRef(null), error = ref(null), saved = ref(null), isPlaying = ref(false);
    const canvas = ref(null), stage = ref(null);
    const field = computed(() => model.fields[view.field]);

    async function ask(question, ...args) {
      try {
        const answer = await trame.trigger(question, args);
        error.value = answer.error ?? null;
        return answer.error ? null : answer;
      } catch (failure) {
        error.value = `The server failed: ${failure?.data?.exception ?? failure?.message ?? failure}`;
        return null;
      }
    }

    const request = computed(() => ({
      values: [...values],
      time: time.value,
      view: field.value ? {
        field: view.field, component: view.component, deviation: view.deviation, warp: view.warp,
        plane: view.axis === null ? null : [view.axis, view.share, view.keepUpper],
      } : null,
    }));

    const update = oneAtATime(async () => {
      const asked = request.value, last = frame.value;
      const key = JSON.stringify([asked.view?.field, asked.view?.plane]);
      const answer = await ask("frame", asked.values, asked.time, asked.view, key !== last?.key);
      if (!answer) return;
      const geometry = !answer.geometry ? last?.geometry : {
        points: typed(Float32Array, answer.geometry.points),
        faces: typed(Uint32Array, answer.geometry.faces),
        halfSizes: answer.geometry.half_sizes,
      };
      // While only the time changes, the range only grows, so that a field can be seen to fade.
      const run = JSON.stringify([asked.values, asked.view]);
      const ends = run === last?.run ? [...(answer.range ?? []), ...last.runRange] : answer.range ?? [];
      const shown = model.fields[asked.view?.field];
      frame.value = {
        ...answer, asked, key, geometry, run, field: shown, runRange: [Math.min(...ends), Math.max(...ends)],
        shares: typed(Float32Array, answer.shares),
        warp: typed(Float32Array, answer.warp),
        shape: typed(Float32Array, answer.shape),
      };
      if (shown && String(geometry.halfSizes) !== String(last?.geometry.halfSizes)) nextTick(resetCamera);
    });

    const range = computed(() => view.heldRange ?? frame.value.runRange);

    // The frame's shares are of its own range, and the colour bar may have another.
    const shares = computed(() => {
      const [low, high] = range.value, [ownLow, ownHigh] = frame.value.range;
      if (low === ownLow && high === ownHigh) return frame.value.shares;
      const scale = 1 / (high - low || 1);
      return frame.value.shares.map((share) => (ownLow - low + share * (ownHigh - ownLow)) * scale);
    });

    const points = computed(() => {
      const { geometry, warp, shape, field: shown } = frame.value, factor = WARP_FACTORS[view.factor];
      if (!warp && !shape && shown.space_dim > 1) return geometry.points;
      const moved = geometry.points.slice();
      if (shape) for (let i = 0; i < moved.length; i++) moved[i] += shape[i];
      if (warp) for (let i = 0; i < moved.length; i++) moved[i] += factor * warp[i];
      if (shown.space_dim === 1) shares.value.forEach((share, i) => (moved[3 * i + 1] = share - 0.5));
      return moved;
    });

    const ticks = computed(() => {
      const [low, high] = range.value, digits = digitsFor(low, high, 3);
      return [low, (low + high) / 2, high].map((x) => format(Math.abs(x) < 1e-6 * (high - low) ? 0 : x, digits));
    });

    function resetCamera() {
      const { field: shown, geometry } = frame.value;
      canvas.value.setCamera(camera(shown, geometry.halfSizes, stage.value.clientWidth / stage.value.clientHeight));
    }

    // Only a new width: a phone changes its height whenever its address bar comes and goes.
    let fittedWidth = 0;
    function refit() {
      if (canvas.value && stage.value.clientWidth !== fittedWidth) resetCamera();
      fittedWidth = stage.value?.clientWidth;
    }

    function chooseField(index) {
      const { warps, dim } = model.fields[index];
      const warp = warps.includes(view.warp) ? view.warp : null;
      Object.assign(view, { field: index, component: 0, warp, axis: dim === 3 ? view.axis : null });
    }

    function play() {
      isPlaying.value = !isPlaying.value;
      const first = model.times[0], span = model.times.at(-1) - first;
      let before = performance.now();
      const advance = () => {
        if (!isPlaying.value) return;
        const now = performance.now();
        time.value = first + ((time.value - first + (span * (now - before)) / (1000 * PLAY_SECONDS)) % span);
        before = now;
        requestAnimationFrame(advance);
      };
      advance();
    }

    async function save() {
      saved.value = (await ask("save", [...values]))?.files.join(" and ") ?? null;
    }

    view.warp = field.value?.warps.find((i) => /displacement/i.test(model.fields[i].name)) ?? null;
    watch(() => [view.field, view.component, view.deviation].join(), () => (view.heldRange = null));
    watch(request, update, { immediate: true });

    return {
      model, values, time, view, field, frame, error, saved, isPlaying, canvas, stage,
      range, shares, points, ticks, resetCamera, refit, chooseField, play, save, format, digitsFor,
      WARP_FACTORS,
      colours: computed(() => COLOURS[frame.value.asked.view.deviation ? "deviation" : "value"]),
      isLit: computed(() => frame.value.field.dim > 1 && frame.value.field.space_dim === 3),
      mouse: computed(() => (frame.value.field.space_dim === 3 ? undefined : PLANE_MOUSE)),
      options: (titles) => titles.map((title, value) => ({ title, value })),
      timeControl: model.times && { name: "time", low: model.times[0], high: model.times.at(-1) },
    };
  }

  window.rrffExplorer = {
    install(app) {
      app.component("rrff-explorer", defineAsyncComponent(async () => {
        const template = await (await fetch("explorer/explorer.html")).text();
        const model = await window.trame.trigger("description");
        return { template, components: { ColourMap, ControlSlider, NumberBox }, setup: () => setup(model) };
      }));
    },
  };
})();
