//! All that differs between the architectures that qemu runs: Linux's numbers, and the monitor.
//!
//! The monitor is the only program in the guest. Whenever control reaches one of its entries, it
//! writes the registers to standard output as a `Record`, reads another from standard input, and
//! continues with those. Everything else is decided on this side of the pipe.

use cranelift_codegen::ir::Endianness;
use cranelift_codegen::isa::TargetIsa;
use object::elf;

pub struct Guest {
    /// Cranelift's name, which is also qemu's.
    pub name: &'static str,
    pub endianness: Endianness,
    pub elf_machine: u16,
    /// Values for `-cpu`, the best first. Each version of qemu accepts only some.
    pub processors: &'static [&'static str],
    /// Its record lies 64 KiB after its first instruction.
    pub monitor: &'static [u64],
    /// The offsets of the monitor's entries. That for a system call is 0.
    pub returned: u64,
    pub asked: u64,
    pub signalled: u64,
    pub mmap: u64,
    pub sigaction: u64,
    pub sigaltstack: u64,
    /// Where `ucontext_t` has the program counter.
    pub pc_in_context: u64,
    /// Which argument register takes the first word of an exception.
    pub first_payload: usize,
    pub return_instruction: u64,
    /// Cranelift's flags that qemu may lack, each with instructions that need it.
    pub probes: &'static [(&'static str, &'static [u64])],
}

impl Guest {
    pub fn of(isa: &dyn TargetIsa) -> Option<&'static Self> {
        [&AARCH64, &RISCV64, &S390X]
            .into_iter()
            .find(|guest| guest.name == isa.name())
    }

    pub fn program(&self) -> String {
        format!("qemu-{}", self.name)
    }

    pub fn is_s390x(&self) -> bool {
        self.elf_machine == elf::EM_S390
    }

    pub fn assemble(&self, instructions: &[u64]) -> Vec<u8> {
        let mut code = Vec::new();
        for &instruction in instructions {
            if self.is_s390x() {
                // These have two, four or six bytes, and the first is never zero.
                code.extend(
                    instruction
                        .to_be_bytes()
                        .into_iter()
                        .skip_while(|&byte| byte == 0),
                );
            } else {
                code.extend((instruction as u32).to_le_bytes());
            }
        }
        code
    }
}

static AARCH64: Guest = Guest {
    name: "aarch64",
    endianness: Endianness::Little,
    elf_machine: elf::EM_AARCH64,
    // The architected cipher for signing pointers is slow to emulate.
    processors: &["max,pauth-impdef=on", "max"],
    monitor: &[
        // system_call:
        0x1008_0009, // adr x9, record
        0xf940_2928, // ldr x8, [x9, #80]
        0xd400_0001, // svc #0
        // returned:
        0xd280_000a, // mov x10, #0
        0x1400_0004, // b report
        // asked:
        0xd280_002a, // mov x10, #1
        0x1400_0002, // b report
        // signalled:
        0xd280_004a, // mov x10, #2
        // report:
        0x1007_ff09, // adr x9, record
        0xa900_012a, // stp x10, x0, [x9]
        0xa901_0921, // stp x1, x2, [x9, #16]
        0xa902_1123, // stp x3, x4, [x9, #32]
        0x9100_03ea, // mov x10, sp
        0xa903_2925, // stp x5, x10, [x9, #48]
        0xa904_793d, // stp x29, x30, [x9, #64]
        0xd280_0020, // mov x0, #1
        0xaa09_03e1, // mov x1, x9
        0xd280_1102, // mov x2, #136
        0xd280_0808, // mov x8, #64
        0xd400_0001, // svc #0
        0xd280_0000, // mov x0, #0
        0xd280_07e8, // mov x8, #63
        0xd400_0001, // svc #0
        0xeb02_001f, // cmp x0, x2
        0x5400_0101, // b.ne exit
        0xa944_793d, // ldp x29, x30, [x9, #64]
        0xa943_2925, // ldp x5, x10, [x9, #48]
        0x9100_015f, // mov sp, x10
        0xa942_1123, // ldp x3, x4, [x9, #32]
        0xa941_0921, // ldp x1, x2, [x9, #16]
        0xa940_012a, // ldp x10, x0, [x9]
        0xd61f_0140, // br x10
        // exit:
        0xd280_0bc8, // mov x8, #94
        0xd400_0001, // svc #0
    ],
    returned: 0xc,
    asked: 0x14,
    signalled: 0x1c,
    mmap: 222,
    sigaction: 134,
    sigaltstack: 132,
    pc_in_context: 440,
    first_payload: 0,
    return_instruction: 0xd65f_03c0,
    probes: &[
        ("has_fp16", &[0x1ee0_2800]),    // fadd h0, h0, h0
        ("has_dotprod", &[0x4e80_9400]), // sdot v0.4s, v0.16b, v0.16b
        ("has_i8mm", &[0x4e80_9c00]),    // usdot v0.4s, v0.16b, v0.16b
    ],
};

/// `vsetivli zero, 8, e16, m1, ta, ma`
const EIGHT_LANES: u64 = 0xcc84_7057;

static RISCV64: Guest = Guest {
    name: "riscv64",
    endianness: Endianness::Little,
    elf_machine: elf::EM_RISCV,
    // `max` came with qemu 8.2.
    processors: &[
        "max",
        "rv64,v=true,vlen=128,vext_spec=v1.0,Zfh=true,Zfhmin=true,zbkb=true",
        "rv64",
    ],
    monitor: &[
        // system_call:
        0x0001_0297, // auipc t0, %hi(record)
        0x0502_b883, // ld a7, 80(t0)
        0x0000_0073, // ecall
        // returned:
        0x0000_0313, // li t1, 0
        0x0100_006f, // j report
        // asked:
        0x0010_0313, // li t1, 1
        0x0080_006f, // j report
        // signalled:
        0x0020_0313, // li t1, 2
        // report:
        0x0001_0297, // auipc t0, %hi(record)
        0xfe02_8293, // addi t0, t0, %lo(record)
        0x0062_b023, // sd t1, 0(t0)
        0x00a2_b423, // sd a0, 8(t0)
        0x00b2_b823, // sd a1, 16(t0)
        0x00c2_bc23, // sd a2, 24(t0)
        0x02d2_b023, // sd a3, 32(t0)
        0x02e2_b423, // sd a4, 40(t0)
        0x02f2_b823, // sd a5, 48(t0)
        0x0222_bc23, // sd sp, 56(t0)
        0x0482_b023, // sd s0, 64(t0)
        0x0412_b423, // sd ra, 72(t0)
        0x0010_0513, // li a0, 1
        0x0002_8593, // mv a1, t0
        0x0880_0613, // li a2, 136
        0x0400_0893, // li a7, 64
        0x0000_0073, // ecall
        0x0000_0513, // li a0, 0
        0x03f0_0893, // li a7, 63
        0x0000_0073, // ecall
        0x02c5_1863, // bne a0, a2, exit
        0x0002_b303, // ld t1, 0(t0)
        0x0082_b503, // ld a0, 8(t0)
        0x0102_b583, // ld a1, 16(t0)
        0x0182_b603, // ld a2, 24(t0)
        0x0202_b683, // ld a3, 32(t0)
        0x0282_b703, // ld a4, 40(t0)
        0x0302_b783, // ld a5, 48(t0)
        0x0382_b103, // ld sp, 56(t0)
        0x0402_b403, // ld s0, 64(t0)
        0x0482_b083, // ld ra, 72(t0)
        0x0003_0067, // jr t1
        // exit:
        0x05e0_0893, // li a7, 94
        0x0000_0073, // ecall
    ],
    returned: 0xc,
    asked: 0x14,
    signalled: 0x1c,
    mmap: 222,
    sigaction: 134,
    sigaltstack: 132,
    pc_in_context: 176,
    first_payload: 0,
    return_instruction: 0x0000_8067,
    probes: &[
        ("has_v", &[EIGHT_LANES]),
        ("has_zvfh", &[EIGHT_LANES, 0x0210_90d7]), // vfadd.vv v1, v1, v1
        ("has_zvbb", &[EIGHT_LANES, 0x0610_80d7]), // vandn.vv v1, v1, v1
        ("has_zfa", &[0xf010_0053]),               // fli.s ft0, -1.0
        ("has_zfh", &[0x0400_7053]),               // fadd.h ft0, ft0, ft0
        ("has_zfhmin", &[0xf400_0053]),            // fmv.h.x ft0, zero
        ("has_zcb", &[0x0001_9d61]),               // c.zext.b a0; c.nop
        ("has_zba", &[0x20a5_2533]),               // sh1add a0, a0, a0
        ("has_zbb", &[0x6005_1513]),               // clz a0, a0
        ("has_zbc", &[0x0aa5_1533]),               // clmul a0, a0, a0
        ("has_zbs", &[0x28a5_1533]),               // bset a0, a0, a0
        ("has_zbkb", &[0x6875_5513]),              // brev8 a0, a0
        ("has_zicond", &[0x0ea5_5533]),            // czero.eqz a0, a0, a0
    ],
};

static S390X: Guest = Guest {
    name: "s390x",
    endianness: Endianness::Big,
    elf_machine: elf::EM_S390,
    processors: &["max"],
    monitor: &[
        // system_call:
        0xc010_0000_8000, // larl %r1, record
        0xe310_1050_0004, // lg %r1, 80(%r1)
        0x0a00,           // svc 0
        // returned:
        0xa709_0000, // lghi %r0, 0
        0xa7f4_0008, // j report
        // asked:
        0xa709_0001, // lghi %r0, 1
        0xa7f4_0004, // j report
        // signalled:
        0xa709_0002, // lghi %r0, 2
        // report:
        0xc010_0000_7fef, // larl %r1, record
        0xe300_1000_0024, // stg %r0, 0(%r1)
        0xeb27_1008_0024, // stmg %r2, %r7, 8(%r1)
        0xe3f0_1038_0024, // stg %r15, 56(%r1)
        0xe3e0_1048_0024, // stg %r14, 72(%r1)
        0xa729_0001,      // lghi %r2, 1
        0xb904_0031,      // lgr %r3, %r1
        0xa749_0088,      // lghi %r4, 136
        0x0a04,           // svc 4
        0xa729_0000,      // lghi %r2, 0
        0x0a03,           // svc 3
        0xec24_0012_6064, // cgrjne %r2, %r4, exit
        0xb904_0013,      // lgr %r1, %r3
        0xeb27_1008_0004, // lmg %r2, %r7, 8(%r1)
        0xe3f0_1038_0004, // lg %r15, 56(%r1)
        0xe3e0_1048_0004, // lg %r14, 72(%r1)
        0xe310_1000_0004, // lg %r1, 0(%r1)
        0x07f1,           // br %r1
        // exit:
        0x0af8, // svc 248
    ],
    returned: 0xe,
    asked: 0x16,
    signalled: 0x1e,
    mmap: 90,
    sigaction: 174,
    sigaltstack: 186,
    pc_in_context: 48,
    first_payload: 4,
    return_instruction: 0x07fe,
    probes: &[
        ("has_mie3", &[0xb9f5_0000]),           // ncrk %r0, %r0, %r0
        ("has_mie4", &[0xb968_0000]),           // clzg %r0, %r0
        ("has_vxrs_ext2", &[0xe600_f000_4006]), // vlbrq %v0, 0(%r15)
        ("has_vxrs_ext3", &[0xe700_0000_4053]), // vclzq %v0, %v0
    ],
};
