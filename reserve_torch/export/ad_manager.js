// Before each request of a slot, call reserveTorch.setFloor(slot, {field: value, ...}).
(function ({ fields, arms }) {
  function setFloor(slot, request) {
    let draw = Math.random();
    const arm = arms.find(({ share }) => (draw -= share) < 0) || arms[arms.length - 1];
    const values = fields.map((field) => String(request[field] ?? "").trim());
    const rule = arm.rules.find((rule) => values.every((value, i) => rule[i] === null || rule[i] === value));
    slot.setTargeting("rt_floor", rule ? rule[fields.length] : "0.00");
    slot.setTargeting("rt_arm", arm.name);
  }
  globalThis.reserveTorch = { setFloor };
})(TABLES);
