import os from "node:os";

/** Where figures were taken. */
export interface Machine {
  readonly cpu: string;
  readonly cores: number;
  readonly kernel: string;
  readonly node: string;
}

export const thisMachine = (): Machine => ({
  cpu: os.cpus()[0]?.model ?? os.arch(),
  cores: os.availableParallelism(),
  kernel: os.release(),
  node: process.versions.node,
});

export const describeMachine = ({ cpu, cores, kernel, node }: Machine): string =>
  `${cores} cores of ${cpu}, Linux ${kernel}, Node ${node}`;
