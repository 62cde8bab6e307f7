import { test } from "node:test";
import { compareWithKernel } from "./differential.js";
import { needsPython } from "./support.js";

test("the preload hook answers as kernel TCP does", needsPython(), (t) => compareWithKernel(t));
