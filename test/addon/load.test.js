import assert from "node:assert/strict";
import { test } from "node:test";
import { loadAddon } from "#src/addon/load";

test("the addon is built and loads once", () => {
  assert.equal(typeof loadAddon(), "object");
  assert.equal(loadAddon(), loadAddon());
});
