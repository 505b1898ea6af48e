"""Runs a kernel's PTX, the assembly that a GPU's driver is given, with NumPy.

It follows NVIDIA's "Parallel Thread Execution ISA", for the instructions that our kernels have.
Each thread has its own registers and place in the code. An access outside an array is an error.
"""

import operator
import re

import numpy as np

_KINDS = {"b": "u", "u": "u", "s": "i", "f": "f"}
_COMPARE = {name: getattr(operator, name) for name in ("eq", "lt", "le", "gt", "ge")}
_COMPARE["ne"] = lambda a, b: (a < b) | (a > b)
_ROUND = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
_PLAIN = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "rem": np.fmod},
    **{"sqrt": np.sqrt, "ex2": np.exp2, "lg2": np.log2, "rcp": np.reciprocal, "tanh": np.tanh},
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "copysign": lambda sign, x: np.copysign(x, sign),
    "mov": lambda x: x,
    "cvta": lambda x: x,
}
# Mosaic GPU begins every kernel with these, and ours use none of their results.
_PROLOGUE = ("fence", "bar", "elect", "shfl")


def _type(name):
    return np.dtype(bool if name == "pred" else f"{_KINDS[name[0]]}{int(name[1:]) // 8}")


class Kernel:
    def __init__(self, text):
        text = re.sub(r"//.*|\.(loc|file)\s.*", "", text)
        head, body = re.search(r"(.*?\.entry.*?)\{(.*)\}\s*\.section", text, re.DOTALL).groups()
        self._parameters = re.findall(r"\w+_param_\d+", head.partition(".entry")[2])
        tables = re.findall(r"(\w+)\[\d+\] = \{(.*?)\}", head)
        self._tables = {
            name: np.array(bytes_.split(","), int).astype("u1") for name, bytes_ in tables
        }
        self._depots = {k: int(n) for k, n in re.findall(r"\.local.*?(\w+)\[(\d+)\]", body)}
        self._code, self._labels = [], {}
        for statement in re.sub(r"(?m)^\s*[{}]|(?<=;)\s*\}|(?<=;)\s*\{", "", body).split(";"):
            *labels, line = re.split(r"(?<!:):(?!:)", statement)
            self._labels |= {label.strip(): len(self._code) for label in labels}
            if found := re.match(r"\s*(?:@(!?)(\S+)\s+)?([a-z][\w.:]*)\s*(.*)", line, re.DOTALL):
                operands = re.findall(r"\{.*?\}|[^,\s]+", found[4])
                self._code.append((found[1], found[2], found[3].split("."), operands))

    def __call__(self, threads, arrays):
        """Each of the arrays is a parameter of the kernel, and is changed in place."""
        count = -(-threads // 128) * 128
        numbers = np.arange(count, dtype="u8")
        self._registers = {"%tid.x": numbers % 128, "%ctaid.x": numbers // 128}
        self._memory, self._count = {}, count
        named = dict(zip(self._parameters, arrays, strict=True)) | self._tables
        named |= {name: np.zeros(count * size, "u1") for name, size in self._depots.items()}
        for number, (name, array) in enumerate(named.items(), 1):
            self._memory[number] = array.reshape(-1).view("u1")
            self._registers[name] = (number << 40) + numbers * self._depots.get(name, 0)
        places = np.zeros(count, int)
        with np.errstate(all="ignore"):
            while (place := places.min()) < len(self._code):
                negated, guard, parts, operands = self._code[place]
                self._active = np.flatnonzero(places == place)
                places[self._active] += 1
                if guard:
                    self._active = self._active[self._read(guard, "pred") != bool(negated)]
                if parts[0] in ("bra", "ret"):
                    places[self._active] = (
                        self._labels[operands[0]] if operands else len(self._code)
                    )
                elif parts[0] in _PROLOGUE:
                    assert len(self._active) == count, "a barrier that not all threads reach"
                elif len(self._active):
                    self._execute(parts, *operands)

    def _read(self, operand, kind):
        dtype = _type(kind)
        if operand.startswith("!"):
            return ~self._read(operand[1:], kind)
        if operand.startswith("{"):
            low, high = (self._read(half, "u32") for half in re.findall(r"[%\w]+", operand))
            bits = low.astype("u8") | (high.astype("u8") << 32)
        elif re.match(r"[-\d]", operand):
            value = (
                int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand.rstrip("U"), 0)
            )
            bits = np.full(len(self._active), value % 2**64, "u8")
        else:
            # A register that was never written holds anything.
            bits = self._register(operand)[self._active]
        return (bits & 1) != 0 if kind == "pred" else bits.astype(f"u{dtype.itemsize}").view(dtype)

    def _register(self, name):
        if name not in self._registers:
            self._registers[name] = np.full(self._count, 0xDEADBEEFDEADBEEF, "u8")
        return self._registers[name]

    def _write(self, operand, value):
        bits = value.view(f"u{value.itemsize}")
        if operand.startswith("{"):
            for k, half in enumerate(re.findall(r"[%\w]+", operand)):
                self._write(half, (bits >> 32 * k).astype("u4"))
        else:
            self._register(operand)[self._active] = bits

    def _access(self, parts, address, registers):
        dtype = _type(parts[-1])
        base, _, offset = address.strip("[]").partition("+")
        start = self._read(base, "s64") + int(offset or 0)
        everyone = self._active
        for region in set(start >> 40):
            self._active, memory = everyone[start >> 40 == region], self._memory[region].view(dtype)
            index, misalignment = divmod(start[start >> 40 == region] % 2**40, dtype.itemsize)
            assert not misalignment.any()
            for k, register in enumerate(re.findall(r"[-%\w]+", registers)):
                if parts[0] == "ld":
                    self._write(register, memory[index + k])
                else:
                    memory[index + k] = self._read(register, parts[-1])

    def _execute(self, parts, target, *sources):
        op, kind, modes = parts[0], parts[-1], set(parts[1:-1])
        if op == "ld" and parts[1].startswith("param"):
            return self._write(target, self._read(sources[0].strip("[]"), kind))
        if op in ("ld", "st"):
            return self._access(
                parts, *((sources[0], target) if op == "ld" else (target, sources[0]))
            )
        if op == "cvt":
            return self._write(target, _converted(self._read(sources[0], kind), parts[-2], modes))
        kinds = [kind] * len(sources)
        if op in ("selp", "setp") and len(sources) == 3:
            kinds[2] = "pred"
        elif op in ("shl", "shr", "bfe"):
            kinds[1:] = ["u32"] * len(kinds[1:])
        elif op == "mad" and "wide" in modes:
            kinds[2] = kind[0] + str(2 * int(kind[1:]))
        values = list(map(self._read, sources, kinds))
        if op in ("mul", "mad", "madc", "add", "addc", "sub", "subc") and kind[0] != "f":
            return self._write(target, self._of_integers(op, modes, *values))
        return self._write(target, _computed(op, parts, modes, *values))

    def _of_integers(self, op, modes, *values):
        """In Python's integers, since products and carries exceed NumPy's."""
        dtype, bits = values[0].dtype, 8 * values[0].itemsize
        if not modes - {"lo"} and op[-1] != "c":
            return values[0] * values[1] + values[2] if op == "mad" else _PLAIN[op](*values)
        a, b, *c = (value.astype(object) for value in values)
        total = {"add": a + b, "sub": a - b}.get(op[:3], a * b)
        if op[0] == "m":
            bits *= 1 + ("wide" in modes)
            total = (total >> bits if "hi" in modes else total) % 2**bits + sum(c)
        if op[-1] == "c":
            total += self._read("carry", "pred").astype(object) * (-1 if op == "subc" else 1)
        if "cc" in modes:
            self._write("carry", (total >> bits).astype(bool))
        return (total % 2**bits).astype(f"u{bits // 8}").view(f"{dtype.kind}{bits // 8}")


def _computed(op, parts, modes, a, b=None, c=None, *_):
    bits = 8 * a.itemsize
    if op == "setp":
        has_nan, name = (a != a) | (b != b), parts[1]
        if name in ("nan", "num"):
            holds = has_nan == (name == "nan")
        else:
            holds = _COMPARE[name[:2]](a, b) | (has_nan & name.endswith("u"))
        return holds if c is None else _PLAIN[parts[2]](holds, c)
    if op == "selp":
        return np.where(c, a, b)
    if op == "testp":
        return {"finite": np.isfinite, "infinite": np.isinf, "notanumber": np.isnan}[parts[1]](a)
    if op in ("min", "max"):
        return getattr(np, f"{op}imum" if "NaN" in modes else f"f{op}")(a, b)
    if op == "div":
        return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b
    if op in ("shl", "shr"):
        return (operator.lshift if op == "shl" else operator.rshift)(
            a, np.minimum(b, bits).astype(a.dtype)
        )
    if op == "shf":
        both = a.astype("u8") | (b.astype("u8") << 32)
        count = np.minimum(c, 32) if "clamp" in modes else c & 31
        return ((both << count) >> 32 if "l" in modes else both >> count).astype("u4")
    if op == "bfe":
        return (a << (bits - b - c).astype(a.dtype)) >> (bits - c).astype(a.dtype)
    if op == "clz":
        return np.array([bits - int(value).bit_length() for value in a], "u4")
    if op == "fma" or (a.dtype.kind == "f" and op in ("add", "sub", "mul")):
        wide = a.astype(np.longdouble)
        return _rounded(wide * b + c if op == "fma" else _PLAIN[op](wide, b), a.dtype, modes)
    return _PLAIN[op](a) if b is None else _PLAIN[op](a, b)


def _rounded(exact, dtype, modes):
    near = exact.astype(dtype)
    wrong = {"rm": near > exact, "rp": near < exact, "rz": abs(near) > abs(exact)}
    for mode, toward in (("rm", -np.inf), ("rp", np.inf), ("rz", 0)):
        if mode in modes:
            return np.where(wrong[mode], np.nextafter(near, dtype.type(toward)), near)
    return near


def _converted(x, kind, modes):
    dtype = _type(kind)
    for mode in modes & _ROUND.keys():
        x = _ROUND[mode](x)
    if dtype.kind == "f":
        x = np.clip(np.nan_to_num(x), 0, 1) if "sat" in modes else x
        return _rounded(x.astype(np.longdouble), dtype, modes)
    if x.dtype.kind == "f":
        x = np.clip(
            np.nan_to_num(x.astype(np.longdouble)), np.iinfo(dtype).min, np.iinfo(dtype).max
        )
    return x.astype(dtype)
