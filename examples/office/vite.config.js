import { defineConfig } from "vite";

export default defineConfig({
  root: "src",
  base: "./",
  server: {
    // The organism lists this origin, so moving to another port unasked would only get us refused.
    port: 5173,
    strictPort: true,
    // The sample organism's journal is in this folder too, and is not for serving.
    fs: { allow: [".", "../node_modules"] },
  },
  build: { outDir: "../dist", emptyOutDir: true, chunkSizeWarningLimit: 800 },
});
