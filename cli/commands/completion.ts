import { toggle } from "../../server/config/flags.js";
import { choice } from "../../server/config/kinds.js";
import { within } from "../../server/errors.js";
import { defineCommand } from "../command.js";
import { complete, PROGRAM_NEXT } from "../complete.js";

// Each script asks the program itself, so it never falls behind it. No answer leaves file names to the shell.
const SCRIPTS = {
  // bash splits words at ":" and "=", and replaces only the last part, which is $2.
  bash: `_quicify() {
  local found word words=() rest=\${COMP_LINE:0:COMP_POINT} part=\${2-\${COMP_WORDS[COMP_CWORD]}}
  for word in "\${COMP_WORDS[@]:0:COMP_CWORD+1}"; do
    if [[ \${#words[@]} -gt 0 && -n $COMP_LINE && $rest != [[:space:]]* ]]; then words[-1]+=\${rest:0:\${#word}}
    else rest=\${rest#"\${rest%%[![:space:]]*}"}; [[ -z $COMP_LINE ]] || word=\${rest:0:\${#word}}; words+=("$word")
    fi
    rest=\${rest:\${#word}}
  done
  found=$(quicify completion --words -- "\${words[@]:1}" 2>/dev/null)
  [[ $? -ne ${PROGRAM_NEXT} ]] || found=$(compgen -c -- "\${words[-1]}")
  COMPREPLY=()
  [[ -z $found ]] || mapfile -t COMPREPLY <<<"$found"
  COMPREPLY=("\${COMPREPLY[@]#"\${words[-1]%"$part"}"}")
}
complete -o default -F _quicify quicify`,
  zsh: `_quicify() {
  local found
  found=$(quicify completion --words -- "\${(@)words[2,CURRENT]}" 2>/dev/null)
  if (( $? == ${PROGRAM_NEXT} )); then _command_names -e
  elif [[ -n $found ]]; then compadd -- "\${(@f)found}"
  else compset -P 1 '[-]-*='; _files
  fi
}
compdef _quicify quicify`,
  fish: `function __quicify_complete
  set -l word (commandline -ct)
  set -l found (quicify completion --words -- (commandline -opc)[2..] "$word" 2>/dev/null)
  if test $status -eq ${PROGRAM_NEXT}
    __fish_complete_command
  else if set -q found[1]
    printf '%s\\n' $found
  else
    set -l flag (string match -r -- '^--[^=]*=' "$word")
    printf '%s\\n' "$flag"(__fish_complete_path (string replace -r -- '^--[^=]*=' '' "$word"))
  end
end
complete -c quicify -f -a '(__quicify_complete)'`,
};

export default defineCommand({
  summary: "Print the completion script for bash, zsh or fish",
  operands: "SHELL...",
  flags: { words: toggle("Complete the last of these words", { hidden: true }) },
  examples: [
    ['eval "$(quicify completion bash)"', "In ~/.bashrc; with zsh, in ~/.zshrc after compinit"],
    ["quicify completion fish > ~/.config/fish/completions/quicify.fish", "For fish"],
  ],
  suggest: () => Object.keys(SCRIPTS),
  async run({ flags, operands }) {
    if (!flags.words) {
      const shell = within("SHELL", () => choice("bash", "zsh", "fish").parse(operands.join(" ")));
      console.log(SCRIPTS[shell]);
      return 0;
    }
    const found = await complete(operands);
    if (found === PROGRAM_NEXT) return found;
    for (const word of found) console.log(word);
    return 0;
  },
});
